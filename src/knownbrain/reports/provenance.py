"""How some scans were simulated, in words, as their manifest tells it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields
from typing import Any

from knownbrain.acquisition.options import WARPS
from knownbrain.acquisition.scanner.options import OWN_NOISE, Scanner

Manifest = Mapping[str, Any]
#: By step: its name in a table, its sentence for a paper, and the key of the paper that it follows.
STEPS: dict[str, tuple[str, str, str | None]] = {
    "variability": (
        "synthetic subject",
        "Synthetic subjects were sampled from a statistical model of deformations, after Xue et "
        "al. (2006)",
        "xue2006",
    ),
    "biomechanical": (
        "biomechanical atrophy",
        "Atrophy was simulated with the biomechanical model of Khanal et al. (2017), with the "
        "Jacobian determinant prescribed in place of the divergence",
        "khanal2017",
    ),
    "divergence": (
        "biomechanical atrophy, by its divergence",
        "Atrophy was simulated with the biomechanical model of Khanal et al. (2017), which "
        "prescribes the divergence of the displacement field",
        "khanal2017",
    ),
    "jacobian": (
        "atrophy by Jacobian matching",
        "Atrophy was simulated by matching a displacement field to prescribed Jacobian "
        "determinants, after Xue et al. (2006)",
        "xue2006",
    ),
    "scaled field": (
        "a real displacement field, scaled",
        "Change was simulated by scaling a displacement field between real scans, after Bernal et "
        "al. (2021)",
        "bernal2021",
    ),
    "thinning": (
        "cortical thinning",
        "The cortex was thinned by moving the pial surface towards the white surface, after Rusak "
        "et al. (2022)",
        "rusak2022",
    ),
    "Lesions": ("lesions", "White-matter lesions were simulated", None),
    "diffusion": (
        "diffusion scans",
        "Diffusion-weighted images were simulated from tensors, after Tustison et al. (2011)",
        "tustison2011",
    ),
    "partial-volume": (
        "partial-volume renderer",
        "Each follow-up was made by warping its baseline once, corrected so that each tissue "
        "keeps its true amount",
        None,
    ),
    "resample": (
        "plain warp",
        "Each follow-up was a plain warp of its baseline, as in Khanal et al. (2017)",
        "khanal2017",
    ),
    "dilute": (
        "diluted warp",
        "Each follow-up was a warp of its baseline, with the tissue in the CSF diluted",
        None,
    ),
    "tissue": (
        "tissue renderer",
        "Scans were rendered from partial-volume maps, with the intensities of the baseline",
        None,
    ),
    "cascade": (
        "cascaded U-Nets",
        "Scans were rendered from partial-volume maps by cascaded U-Nets, after Bernal et al. "
        "(2021)",
        "bernal2021",
    ),
    "gan": (
        "GAN renderer",
        "Scans were rendered from partial-volume maps by a generative adversarial network, after "
        "Rusak et al. (2022)",
        "rusak2022",
    ),
    "rescans": (
        "intensities of rescans",
        "Follow-ups took their intensities from real rescans, as in Khanal et al. (2017)",
        "khanal2017",
    ),
}
#: Where a simulation is easier or harder than real scans. The blank names the scans.
CAVEATS = {
    "shared noise": "Shared noise flatters a tool. In {}, a follow-up repeats the noise of its "
    "baseline, which cancels between the two as it never does in real scans. The retest scanner "
    "gives each scan noise of its own.",
    "no noise": "The lack of noise flatters a tool. In {}, the scans have next to none. Give the "
    "scanner some noise, such as 3 %.",
    "aligned": "Perfect alignment flatters a tool. In {}, the head lies alike in every scan, so "
    "errors of registration and of resampling do not show. Have the scanner reposition it.",
    "plain warp": "A plain warp (resample or dilute) wrongs a tool that reads intensities. In {}, "
    "a thin structure shows less loss than the ground truth states, so a slope below 1 may be the "
    "simulation's. It flatters a registration, since the scans differ by exactly a smooth field.",
    "sharp baseline": "Unequal sharpness wrongs a tool. In {}, only the follow-ups are "
    "interpolated, which some tools read as change. The retest scanner resamples every scan.",
    "template": "Synthetic subjects flatter a tool. In {}, the brains differ in shape but share "
    "one template's intensities, and are smoother and more alike than real ones. Confirm on real "
    "baselines.",
}
_MOST_NAMED = 4
_NOT_STEPS = ("Atrophy", "Preset", "BrainVolumeChange")
_OWN_NAMES = {"Variability": "variability", "Diffusion": "diffusion"}
_OWN_NAMES |= dict.fromkeys(("Thinning", "ThinningSeries"), "thinning")
_OF_COMMANDS = {"variability": "variability", "thin": "thinning", "dwi": "diffusion"}
_EFFECTS = {
    "bias": "a bias field of {}",
    "contrast": "a change of contrast of up to {}",
    "ghosting": "ghosting of {}",
    "ringing": "Gibbs ringing from cutting {} of k-space",
    "distortion": "gradient distortion of up to {}",
}


def steps_of(manifest: Manifest) -> list[str]:
    """Keys of `STEPS`, `preset NAME`, and the class names of any other changes."""
    options = manifest["options"]
    changes = {own["type"]: own for own in options.get("changes", ()) if isinstance(own, Mapping)}
    steps = [_OF_COMMANDS.get(manifest["command"])]
    steps += [_OWN_NAMES.get(name, name) for name in changes if name not in _NOT_STEPS]
    if preset := changes.get("Preset"):
        steps += [f"preset {preset['name']}"]
        steps += ["thinning"] * ("thinning_mm" in manifest.get("measures", ()))
    atrophy = changes.get("Atrophy") or (options if options.get("rates") else {})
    rates = [own if isinstance(own, Mapping) else {} for own in atrophy.get("rates", ())]
    if any(own.get("mode") == "field" for own in rates):
        steps += ["scaled field"]
    elif preset or "BrainVolumeChange" in changes or any(own.get("loss") != 0 for own in rates):
        model, scheme = atrophy.get("model") or "biomechanical", atrophy.get("scheme", "exact")
        steps += ["divergence" if model == "biomechanical" and scheme != "exact" else model]
    if _has_follow_ups(manifest):
        steps += [_renderer(manifest), *["rescans"] * bool(options.get("intensity_from"))]
    return list(dict.fromkeys(filter(None, steps)))


def _has_follow_ups(manifest: Manifest) -> bool:
    """Structural ones."""
    later = (own.get("time") or "level_mm" in own for own in manifest["scans"].values())
    return manifest["command"] != "dwi" and any(later)


def _renderer(manifest: Manifest) -> str:
    """The one that was used. Only a plain warp leaves no record, also when it was a fallback."""
    asked = manifest["options"].get("render")
    return str(manifest.get("renderer", {}).get("name", asked if asked == "dilute" else "resample"))


def scanner_of(manifest: Manifest) -> Scanner:
    stated = manifest.get("options", {}).get("scanner") or {}
    return Scanner(**{own.name: stated[own.name] for own in fields(Scanner) if own.name in stated})


def effects_of(manifest: Manifest) -> list[str]:
    """The scanner's effects, each in words."""
    scanner, found = scanner_of(manifest), []

    def percent(name: str) -> str:
        return f"{100 * scanner.size_of(name):.4g} %"

    if scanner.noise == OWN_NOISE:
        spread = "0.67 to 1.5 times " * (scanner.preset == "multisite")
        found += [f"fresh noise at {spread}the level of the baseline's own"]
    elif scanner.size_of("noise"):
        place = "replacing" if scanner.denoises else "on top of"
        found += [f"Rician noise of {percent('noise')} ({place} the baseline's own)"]
    elif scanner.denoises:
        found += ["removal of the baseline's noise"]
    found += [text.format(percent(n)) for n, text in _EFFECTS.items() if scanner.size_of(n)]
    if any(scanner.reposition):
        found += [
            "repositioning by up to {:g} mm and {:g}° on each axis".format(*scanner.reposition)
        ]
    if any(scanner.motion):
        found += ["head motion of up to {:g} mm and {:g}°".format(*scanner.motion)]
    if scanner.voxel_size:
        found += ["voxels of {:g} \u00d7 {:g} \u00d7 {:g} mm".format(*scanner.voxel_size)]
    if scanner.baseline_noise is not None:
        found += [f"noise of {percent('baseline_noise')} in the baseline alone"]
    if (motion := scanner.baseline_motion) is not None:
        size = "motion of up to {:g} mm and {:g}°".format(*motion) if any(motion) else "no motion"
        found += [f"{size} in the baseline alone"]
    return found + ["resampling of the baseline"] * scanner.resample_baseline


def caveats_of(manifest: Manifest) -> Iterator[str]:
    """Keys of `CAVEATS`."""
    steps, scanner = steps_of(manifest), scanner_of(manifest)
    is_template = "variability" in steps and "image" not in manifest["inputs"]
    if is_template:
        yield "template"
    if not _has_follow_ups(manifest):
        return
    rescans = len(manifest["options"].get("intensity_from") or ())
    renewed = (own.get("scanner", {}).get("noise", {}) for own in manifest["scans"].values())
    if not (scanner.size_of("noise") or any(own.get("level") for own in renewed)):
        yield from ["no noise"] * (scanner.denoises or is_template)
    if not (scanner.denoises or is_template):
        yield from ["shared noise"] * (rescans < len(manifest["options"].get("times", [1])))
    if not scanner.moves:
        yield "aligned"
    elif not (scanner.reacquires or scanner.resample_baseline):
        yield "sharp baseline"
    warps = {"biomechanical", "divergence", "jacobian", "scaled field"}
    if _renderer(manifest) in WARPS[1:] and warps.intersection(steps):
        yield "plain warp"


def step_name(step: str) -> str:
    return STEPS[step][0] if step in STEPS else step


def groups_in_words(groups: Collection[str], among: Collection[str]) -> str:
    if len(groups) == len(among):
        return "this simulation"
    if len(groups) > _MOST_NAMED:
        return f"{len(groups)} of the {len(among)} groups"
    return listed([f"“{group}”" for group in sorted(groups)])


def listed(words: list[str], last: str = "and") -> str:
    """As in `a, b and c`."""
    return f" {last} ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))
