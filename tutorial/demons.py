"""The same by SimpleITK's rigid registration and demons: demons.py BASELINE FOLLOW_UP FOLDER"""

import sys

import SimpleITK as sitk

baseline, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in sys.argv[1:3])
shapes = sitk.LabelShapeStatisticsImageFilter()  # a box around the brain saves time
shapes.ComputePerimeterOff()
shapes.Execute(sitk.BinaryDilate(sitk.OtsuThreshold(baseline, 0, 1), (8, 8, 8), sitk.sitkBox))
fixed = sitk.RegionOfInterest(baseline, shapes.GetRegion(1)[3:], shapes.GetRegion(1)[:3])

search = sitk.ImageRegistrationMethod()
search.SetMetricAsCorrelation()
search.SetMetricSamplingStrategy(search.RANDOM)
search.SetMetricSamplingPercentage(0.02, 1)
search.SetInterpolator(sitk.sitkLinear)
search.SetOptimizerAsRegularStepGradientDescent(1, 1e-3, 100, gradientMagnitudeTolerance=1e-9)
search.SetOptimizerScalesFromPhysicalShift()
search.SetInitialTransform(
    sitk.Euler3DTransform(
        fixed.TransformContinuousIndexToPhysicalPoint([n / 2 for n in fixed.GetSize()])
    )
)
rigid = search.Execute(fixed, moving)
aligned = sitk.Resample(moving, fixed, rigid, sitk.sitkBSpline)

# Demons need equal intensities, so the smooth ratio of the two scans is divided out.
blurred = [sitk.SmoothingRecursiveGaussian(image, 12) + 1e-3 for image in (fixed, aligned)]
aligned *= sitk.Divide(*blurred)
demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
demons.SetNumberOfIterations(30)
demons.SetMaximumRMSError(0)
demons.SetStandardDeviations(1)
rest = sitk.DisplacementFieldTransform(demons.Execute(fixed, aligned))

whole = sitk.TransformToDisplacementFieldFilter()
whole.SetReferenceImage(baseline)
whole.SetOutputPixelType(sitk.sitkVectorFloat32)
sitk.WriteImage(
    whole.Execute(sitk.CompositeTransform([rigid, rest])), f"{sys.argv[3]}/forward.nii.gz"
)
