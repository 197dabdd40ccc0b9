# The shipped `general` model's first stage: `chest`, trained further on many objects, scanners and faults.
seed_everything: 0
model:
  initial_model: chest
  loss: combined
  inputs: tv+error
  channels: [16, 32, 64, 64]
  passes: 2
  optimizer: muon
  learning_rate: 0.0012
  crop_size: 64
  reuse: 28
data:
  sources:
    generated: 0.5
    $WTV_DATA/chest: 0.27
    $WTV_DATA/body: 0.13
    $WTV_DATA/body_crops: 0.05
    $WTV_DATA/walnut: 0.05
  credit: generated objects; slices from The Cancer Imaging Archive (CC BY) and COVID-CT-MD; the walnut of Der Sarkissian et al.
  sizes: [256, 128, 192, 256, 160, 256, 128, 192, 256, 160, 256, 320, 192, 256, 128, 512, 192, 256, 160,
    256, 192, 256, 384, 128, 256, 192, 256, 160, 512, 256, 1024]
  validation_images: 96
  batch_size: 16
  steps_per_epoch: 2000
export:
  method: net-robust
  tuning_batches: 0
trainer:
  max_epochs: 6
  default_root_dir: runs/general
