# Real volumes for either stage of `unrolled`; docs/data.md lists the shipped model's. Give it after the stage's config.
data:
  volume_folder: $WTV_VOLUMES
  credit: generated objects; slices and volumes from The Cancer Imaging Archive (CC BY); COVID-CT-MD; the walnut of
    Der Sarkissian et al.; volumes from TotalSegmentator, NASA's PuMA and Seg3D
