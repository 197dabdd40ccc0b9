# The second stage of `general`: wider, and with a third pass. Give it after general.yaml.
seed_everything: 7
model:
  initial_model: runs/general/model.safetensors
  channels: [32, 48, 80, 96]
  passes: 3
  learning_rate: 0.001
  reuse: 40
  pool_size: 512
trainer:
  max_epochs: 6
  default_root_dir: runs/general-wide
