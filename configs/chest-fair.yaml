# The shipped `chest` model's third stage, on fair simulations. Give it after chest.yaml.
seed_everything: 2
model:
  initial_model: runs/chest-passes/model.safetensors
  passes: 3
  learning_rate: 0.0007
  reuse: 56
data:
  fair: true
  faults: {gains: 0.002, drift: 0.003}
export:
  method: net-directional
trainer:
  max_epochs: 4
  default_root_dir: runs/chest-fair
