# The shipped `chest` model's first stage: one network for 20 to 180 views, three arcs and a wide range of noise.
seed_everything: 0
model:
  loss: combined
  inputs: tv
  channels: [16, 32, 64, 64]
  optimizer: muon
  learning_rate: 0.003
  crop_size: 64
  reuse: 24
data:
  images: $WTV_DATA/chest
  credit: TCGA-LUAD, TCGA-LUSC and Lung-PET-CT-Dx, from The Cancer Imaging Archive (CC BY)
  views: [45, 30, 90, 20, 60, 180, 36, 45, 120, 52, 40]
  arc_deg: [180, 180, 180, 360, 180, 220, 180]
  noise: [0.001, 0.05]
  augmentation: anatomy
  validation_images: 32
  batch_size: 16
  steps_per_epoch: 1000
export:
  method: net-anchored
  tuning_batches: 4
  mirrors: true
trainer:
  max_epochs: 7
  default_root_dir: runs/chest
