"""The tables inside a group of a study file."""

from dataclasses import replace
from typing import Any, Self

from pydantic import Field, model_validator

from knownbrain.acquisition.options import StructuralMri
from knownbrain.acquisition.scanner.options import Scanner
from knownbrain.anatomy.inputs import AnatomyInputs
from knownbrain.changes.atrophy.change import Atrophy
from knownbrain.changes.diffusion.change import Diffusion
from knownbrain.changes.diffusion.pathology import Pathology
from knownbrain.changes.thinning.change import ThinningSeries
from knownbrain.changes.variability.change import Landmarks, Variability
from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError
from knownbrain.core.options import Given, only
from knownbrain.recipes.options import OF_THE_TEMPLATE
from knownbrain.study.declared import section, stated
from knownbrain.study.values import File, Fractions, Numbers, TomlTable

#: The options that are of one person, and so belong to a baseline.
PERSONAL = [
    *AnatomyInputs.options(),
    *(own for own in Atrophy.options() if own.key.startswith("like")),
    *(own for own in StructuralMri.options() if own.key.startswith(("intensity", "registration"))),
]
_LANDMARKS = [replace(own, name="") for own in Landmarks.options()]
_Scanner: Any = section(Scanner.options(), by_name=True)


class ScannerSection(_Scanner):
    @model_validator(mode="before")
    @classmethod
    def _from_a_preset(cls, given: Any) -> Any:
        return {"preset": given} if isinstance(given, str) else given

    def scanner(self, site: "ScannerSection | None" = None) -> Scanner:
        """An effect that the site gives replaces the one here."""
        more = site.model_dump(exclude_none=True) if site else {}
        return Scanner(**self.model_dump(exclude_none=True) | more)


_Baseline: Any = section(
    PERSONAL,
    own={"image": (File | None, None), "rescans": (list[File], []), "like": (File | None, None)},
    first=(
        *("image", "seg", "label_table", "mask", "rescans", "like", "like_mode"),
        *("subject", "white", "pial", "annot", "fractions"),
    ),
)


class Baseline(_Baseline):
    @model_validator(mode="before")
    @classmethod
    def _from_a_path(cls, given: Any) -> Any:
        return {"image": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _has_a_scan(self) -> Self:
        if not (self.image or self.subject):
            raise InputError("Give an image, or a FreeSurfer folder as subject.")
        return self

    @property
    def name(self) -> str:
        return str(self.image or self.subject)

    def pairs(self) -> list[Any]:
        """Its options, as `Given` takes them."""
        like, rescan = (only(PERSONAL, key)[0] for key in ("like", "intensity_from"))
        others = stated(self, (own for own in PERSONAL if own is not like))
        found = [(like, self.like), *((rescan, scan) for scan in self.rescans), *others]
        return [pair for pair in found if pair[1] is not None]


class SphereSection(TomlTable):
    centre: tuple[float, float, float]
    radius: float = Field(gt=0)
    rate: Fractions


_Levels: Any = section(
    ThinningSeries.own_options(),
    by_name=True,
    own={"scale": (Numbers, Numbers(values=[1]))},  # each subject's levels are multiplied by it
    first=("levels", "scale"),
    defaults={"regions": []},
)


class LevelsSection(_Levels):
    @model_validator(mode="after")
    def _has_levels(self) -> Self:
        self.change(1)
        return self

    def change(self, scale: float) -> ThinningSeries:
        levels = self.levels and [scale * level for level in self.levels]
        return ThinningSeries.from_keywords(self.model_dump(exclude_none=True), levels=levels)


_Variability: Any = section(
    [*Variability.own_options(), *OF_THE_TEMPLATE, *_LANDMARKS],
    by_name=True,
    first=("model", "spread", "voxel_size"),
    defaults={"model": "ixi", "spread": 1},
)


class VariabilitySection(_Variability):
    @model_validator(mode="before")
    @classmethod
    def _from_a_model(cls, given: Any) -> Any:
        return {"model": given} if isinstance(given, str) else given

    def change(self) -> Variability:
        points = Given(stated(self, Landmarks.options()))
        landmarks = Landmarks.from_given(points) if points else None
        return Variability.from_keywords(self.model_dump(exclude_unset=True), landmarks=landmarks)


class PathologySection(TomlTable):
    axial: Fractions
    radial: Fractions
    extent: int | float | str = "all"

    @model_validator(mode="after")
    def _usable(self) -> Self:
        Pathology("this region", 0, 0, self.extent)
        return self


_Diffusion: Any = section(
    Diffusion.options(),
    by_name=True,
    own={"tensors": (File, ...), "pathology": (dict[str, PathologySection], {})},
    defaults={
        "lesion": "connected",
        "own_lesions": False,
        "growing": False,
        "spread": 1,
        "population": [],
    },
)


class DiffusionSection(_Diffusion):
    @model_validator(mode="before")
    @classmethod
    def _from_texts(cls, given: Any) -> Any:
        if not isinstance(given, dict) or isinstance(texts := given.get("pathology", {}), dict):
            return given
        read = (vars(Pathology.parse(str(text))).copy() for text in as_list(texts))
        return given | {"pathology": {own.pop("region"): own for own in read}}

    @model_validator(mode="after")
    def _usable(self) -> Self:
        Diffusion(**self.keywords())
        return self

    def keywords(self) -> dict[str, Any]:
        """All but the pathology, which each subject samples."""
        return self.model_dump(exclude_unset=True, exclude={"pathology"})
