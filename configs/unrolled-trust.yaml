# The second stage of `unrolled`: its trust network, through the solver. Give it after unrolled.yaml.
seed_everything: 1
model:
  initial_model: runs/unrolled/model.safetensors
  learns: trust
  learning_rate: 0.002
data:
  sizes: [128, 96, 160, 384, 192, 64, 320, 256, 128, 96, 448, 160, 320, 192]
  volumes: 0.2
  pixels: 20000
  batch_size: 2
  validation_images: 64
  steps_per_epoch: 500
trainer:
  max_time: 00:00:30:00
  default_root_dir: runs/unrolled-trust
