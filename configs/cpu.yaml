# A Net that trains in minutes on a CPU. It uses generated phantoms; for your own images add --data.images FOLDER.
seed_everything: 0
model:
  loss: image
  inputs: fbp
  channels: [16, 32, 64, 64]
  optimizer: muon
  learning_rate: 0.003
  crop_size: 64
  reuse: 4
data:
  views: 45
  noise: 0.01
  batch_size: 8
  steps_per_epoch: 300
  validation_images: 16
trainer:
  max_epochs: 5
  default_root_dir: runs/cpu
