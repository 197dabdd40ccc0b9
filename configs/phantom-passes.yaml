# The shipped `phantom` model's second stage. Run configs/phantom.yaml alone first, and then both, in that order.
seed_everything: 1
model:
  initial_model: runs/phantom/model.safetensors
  passes: 3
  reuse: 64
trainer:
  max_epochs: 8
  default_root_dir: runs/phantom-passes
