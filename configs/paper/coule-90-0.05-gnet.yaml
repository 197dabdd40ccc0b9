# The paper's GNet and recipe, which want a GPU. For a CPU, add --config configs/cpu.yaml after this one.
model:
  loss: gradient
  channels: [64, 128, 256, 512]
  batch_norm: true
  optimizer: adam
  learning_rate: 0.001
data:
  images: $WTV_DATA/coule/train
  views: 90
  noise: 0.05
  augmentation: flips
  batch_size: 8
trainer:
  max_epochs: 50
  default_root_dir: runs/coule-90-0.05-gnet
