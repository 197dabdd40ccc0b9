# Training with no ground truth, on measured scans of HTC 2022. Scan ta is held out for testing.
seed_everything: 0
model:
  loss: combined
  inputs: tv
  channels: [16, 32, 32]
  optimizer: muon
  learning_rate: 0.003
  crop_size: 96
  reuse: 60
  passes: 2
data:
  scans: [$WTV_DATA/htc2022/htc2022_tb_full.mat, $WTV_DATA/htc2022/htc2022_tc_full.mat]
  validation_scans: [$WTV_DATA/htc2022/htc2022_td_full.mat]
  credit: HTC 2022, Meaney, Silva de Moura and Siltanen (CC BY 4.0)
  every: [36, 48, 24]
  target_iterations: 40
  batch_size: 4
  steps_per_epoch: 300
export:
  method: net-directional
  tuning_batches: 3
trainer:
  max_epochs: 4
  default_root_dir: runs/htc
