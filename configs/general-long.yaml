# The third stage of `general`: wider again, and told of the detector's blur. Give it after general.yaml.
seed_everything: 11
model:
  initial_model: runs/general-wide/model.safetensors
  inputs: tv+error+blur
  channels: [32, 64, 96, 128]
  passes: 3
  learning_rate: 0.0007
  reuse: 40
  pool_size: 512
data:
  sizes: [256, 128, 192, 512, 256, 160, 384, 256, 192, 256, 320, 448, 256, 160, 640, 256, 192, 256, 384, 128, 256,
    512, 224, 256, 768]
  validation_images: 96
  steps_per_epoch: 1000  # Of both processes together.
trainer:
  devices: 2
  max_epochs: 16
  default_root_dir: runs/general-long
