# The paper's scanner, with 45 views. Lengths are in pixels.
image_shape: [256, 256]
views: 45
arc_deg: 180
detector_count: 512
detector_spacing: 1.0
source_distance: 1800.0
detector_distance: 500.0
pixel_size: 1.0
detector_offset: 0.0
