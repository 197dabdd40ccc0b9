# The shipped `chest` model's second stage. Run configs/chest.yaml alone first, and then both, in that order.
seed_everything: 1
model:
  initial_model: runs/chest/model.safetensors
  passes: 3
  reuse: 64
export:
  method: net-directional
trainer:
  max_epochs: 11
  default_root_dir: runs/chest-passes
