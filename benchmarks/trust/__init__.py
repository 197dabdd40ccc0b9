"""What a method keeps of planted structures, and what it invents."""
