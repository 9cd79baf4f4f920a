"""Tissue volumes by ANTs' N4 and Atropos, of a scan without skull: atropos.py SCAN"""

import sys

import ants
import numpy as np

scan = ants.image_read(sys.argv[1])
# The mask takes in a rim of background, so that the edge of the brain can move inside it.
brain = ants.get_mask(scan, low_thresh=0.25 * np.percentile(scan.numpy(), 99), cleanup=0)
brain = brain.iMath("GetLargestComponent")
mask = brain.iMath("MC", 4).iMath("FillHoles").iMath("MD", 1)
scan, brain, mask = (ants.crop_image(image, mask) for image in (scan, brain, mask))
even = ants.n4_bias_field_correction(scan, brain, convergence={"iters": [25] * 3, "tol": 1e-6})
found = ants.atropos(a=even, x=mask, i="kmeans[3]", m="[0.1,1x1x1]", c="[5,0]", r=0)
_, grey, white = (
    p.numpy().sum(dtype=float) * np.prod(scan.spacing) for p in found["probabilityimages"]
)
print("region,measure,value")
for region, volume in (("gm", grey), ("wm", white), ("brain", grey + white)):
    print(f"{region},volume_mm3,{volume}")
