# A recipe that trains in minutes on a CPU. Alone, it trains a Net on generated phantoms; for your own images add
# --data.images FOLDER, and for a GNet --model.loss gradient.
model:
  channels: [16, 32, 64, 64]
  batch_norm: false
  optimizer: muon
  learning_rate: 0.003
  crop_size: 64
  reuse: 8
data:
  batch_size: 8
  steps_per_epoch: 300
  validation_images: 16
trainer:
  max_epochs: 4
