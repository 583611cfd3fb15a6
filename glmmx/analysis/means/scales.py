"""Words for the scale that means and their contrasts are on."""

from dataclasses import dataclass

from glmmx.analysis.response_scale import to_undo
from glmmx.families.links import Link
from glmmx.specification import Specification


@dataclass(frozen=True)
class Scale:
    """What a table is of. Its ``link`` is the one that the table undoes."""

    spec: Specification  # of the part
    which: str
    link: Link
    slope_in: str | None

    @property
    def has_ratios(self) -> bool:
        """Whether contrasts are given as ratios."""
        return self.link.name in ("log", "logit")

    @property
    def quantity(self) -> str:
        """A label for an axis."""
        spec, is_linear = self.spec, self.which == "linear"
        name, link = spec.response.name, spec.family.link.name
        if spec.part == "zero":
            name, link = (
                f"Probability of {'a' if spec.options.hurdle else 'an extra'} zero",
                "logit",
            )
        elif spec.stacking.logits and is_linear:
            name, link = f"Odds against {spec.response.labels[0]}", "log"
        elif spec.has_thresholds and is_linear:
            link = "latent"
        elif spec.family.response_kind != "numeric":
            name = "Probability"
        elif self.which == "original" and (undone := to_undo(spec)):
            name = undone.name
        return f"{name} ({link} scale)" if is_linear and link != "identity" else name

    def _of(self, noun: str) -> str:
        spec = self.spec
        where = ", apart from the zero part" * (spec.part == "mean" and bool(spec.matrices.zero))
        if self.slope_in is not None:
            return f"{noun}slopes of {self.quantity}{where}, per unit of {self.slope_in}"
        if self.quantity.startswith("Probability") and self.which != "linear":
            return f"{noun}{self.quantity.replace('Probability', 'probabilities')}{where}"
        is_geometric = self._is_undone and self.link.name == "log"
        return f"{noun}{'geometric ' * is_geometric}means of {self.quantity}{where}"

    @property
    def _is_undone(self) -> bool:
        return self.which == "original" and to_undo(self.spec) is not None

    @property
    def of_means(self) -> str:
        """The first note of a table of means or slopes."""
        source = self.spec.response.name if self._is_undone else f"the {self.link.name} scale"
        if self.which == "mean" and self.link.name == "identity" and to_undo(self.spec):
            return f"Scale: {self._of('')}. To undo the transformation, use which='original'."
        back = f", back-transformed from {source}" * (self.link.name != "identity")
        return f"Scale: {self._of('')}{back}."

    @property
    def of_contrasts(self) -> str:
        """The first note of a table of contrasts."""
        if self.link.name == "identity":
            return f"Scale: {self._of('differences between ')}."
        undone = to_undo(self.spec) if self.which == "original" else None
        if not self.has_ratios:
            source = self.spec.response.name if undone else f"the {self.link.name} scale"
            return f"Scale: differences on {source}, which are not back-transformed."
        noun = "ratios of " if self.link.name == "log" else "odds ratios of "
        shift = f" + {undone.shift:g}" if undone and undone.shift else ""
        what = self._of(noun).replace("odds ratios of probabilities", "odds ratios")
        return f"Scale: {what}{shift}, tested on the log scale."
