# The unrolled network, from scratch. Its rate falls to 0 by max_steps or by max_time, whichever comes first.
seed_everything: 0
model:
  widths: [32, 64, 96, 128]
  learning_rate: 0.0012
data:
  sources:
    generated: 0.5
    drawn: 0.13
    $WTV_DATA/chest: 0.26
    $WTV_DATA/body: 0.1
    $WTV_DATA/body_crops: 0.03
    $WTV_DATA/walnut: 0.05
  credit: generated objects; slices from The Cancer Imaging Archive (CC BY) and COVID-CT-MD; the walnut of Der Sarkissian et al.
  sizes: [128, 160, 256, 192, 128, 256, 160, 96, 128, 256, 192, 160, 128, 224, 256, 384,
    128, 160, 256, 192, 128, 256, 160, 64, 128, 256, 192, 160, 128, 224, 320, 512]
  blind: true
  volumes: 0.4
  batch_size: 4
  pixels: 52000
  validation_images: 128
  steps_per_epoch: 1000
trainer:
  max_steps: 1000000
  max_epochs: -1
  max_time: 00:01:42:00
  gradient_clip_val: 1.0
  default_root_dir: runs/unrolled
