"""The field from a baseline to a follow-up by ANTs' SyN: syn.py BASELINE FOLLOW_UP FOLDER"""

import shutil
import sys
import tempfile

import ants

baseline, moving = map(ants.image_read, sys.argv[1:3])
fixed = ants.crop_image(baseline, ants.get_mask(baseline).iMath("MD", 8))  # to save time
with tempfile.TemporaryDirectory() as work:
    rigid = ants.registration(fixed, moving, "QuickRigid", outprefix=f"{work}/rigid")
    found = ants.registration(
        fixed,
        moving,
        "SyNOnly",
        initial_transform=rigid["fwdtransforms"][0],
        syn_metric="CC",
        syn_sampling=2,
        reg_iterations=(40, 20, 0),
        outprefix=f"{work}/syn",
    )
    # One field for the whole way, with the rigid part in it.
    whole = ants.apply_transforms(baseline, moving, found["fwdtransforms"], compose=f"{work}/all")
    shutil.copy(whole, f"{sys.argv[3]}/forward.nii.gz")
