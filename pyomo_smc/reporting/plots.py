"""Pictures of a solve and of a cost distribution. They need the `plot` extra."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_smc.methods.run import Iteration
from pyomo_smc.problem import Array
from pyomo_smc.reporting.display import number, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Destination: TypeAlias = str | os.PathLike[str] | None

_BINS = 60
_THIN_TAIL = 0.005
_STRETCH = 5
"""How many times longer a few far values may make an axis before they are left off it."""
_MARKED: dict[str, Any] = {"marker": ".", "markersize": 5, "linewidth": 1.2}
_UNCLIPPED: dict[str, Any] = {"clip_on": False, "in_layout": False}

FAN_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Fan(NamedTuple):
    name: str
    stages: list[int]
    quantiles: Array
    """Stages × `FAN_QUANTILES`."""


def history(
    iterations: Sequence[Iteration], confidence: float, path: Destination, with_test: bool
) -> Figure:
    """The objective with its band, the gap bound, the sample size, and the test or the effort."""
    figure = _figure(path, size=(10, 6.5))
    (objective, gap), (size, test) = figure.subplots(2, 2, sharex=True)
    steps = _column(iterations, "iteration")
    _plot_objective(objective, steps, iterations, confidence)
    _plot_magnitudes(gap, "Gap bound", steps, _column(iterations, "gap_bound"))
    _plot_magnitudes(size, "Sample size", steps, _column(iterations, "sample_size"))
    if with_test:
        _plot_test(test, steps, iterations)
    else:
        _plot_magnitudes(test, "Scenarios solved", steps, _column(iterations, "total_samples"))
    for axes in (size, test):
        axes.set_xlabel("Iteration")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return _finish(figure, path)


def histogram(
    values: Array,
    weights: Array,
    marks: Mapping[str, float],
    title: str,
    path: Destination,
    fans: Sequence[Fan] = (),
) -> Figure:
    """The distribution of the finite `values`, with a labelled line at each finite mark."""
    figure = _figure(path, size=(8, 4.5 + 2.5 * len(fans)))
    *others, axes = figure.subplots(len(fans) + 1, squeeze=False)[:, 0]
    for own, fan in zip(others, fans, strict=True):
        _plot_fan(own, fan)
    finite = np.isfinite(values)
    values, weights = values[finite], weights[finite]
    shown = {label: value for label, value in marks.items() if np.isfinite(value)}
    low, high = _body(values, weights, list(shown.values()))
    axes.hist(values, list(_bin_edges(low, high)), weights=weights, alpha=0.7)
    xlabel = "Objective in one scenario"
    if beyond := weights[(values < low) | (values > high)].sum():
        extent = f"{number(values.min())} to {number(values.max())}"
        xlabel += f" ({100 * beyond:.2g}% lie off the axis; the full range is {extent})"
    for position, (label, value) in enumerate(shown.items(), start=1):
        dashes = ("-", "--", ":")[(position - 1) % 3]  # Marks that coincide still show.
        axes.axvline(
            value, color=f"C{position}", linestyle=dashes, label=f"{label}: {number(value)}"
        )
    if shown:
        figure.legend(
            *axes.get_legend_handles_labels(),
            loc="outside lower center",
            ncols=len(shown),
            frameon=False,
        )
    axes.set(title=title, xlabel=xlabel, ylabel="Probability")
    return _finish(figure, path)


def _plot_fan(axes: Axes, fan: Fan) -> None:
    for band, opacity in (0, 0.2), (1, 0.4):
        share = percent(FAN_QUANTILES[-1 - band] - FAN_QUANTILES[band])
        low, high = fan.quantiles[:, band], fan.quantiles[:, -1 - band]
        style: dict[str, Any] = {"color": "C0", "alpha": opacity, "linewidth": 0}
        axes.fill_between(fan.stages, low, high, label=f"{share} of paths", **style)
    axes.plot(fan.stages, fan.quantiles[:, 2], color="C0", label="median", **_MARKED)
    axes.set(title=fan.name, xlabel="Stage")
    axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.2)  # Room for the legend.
    axes.legend(loc="upper center", frameon=False, ncols=3, fontsize="small")


def check_destination(path: str | os.PathLike[str]) -> None:
    """Raise now what saving a picture there would raise after a long solve."""
    formats = _figure(path, size=(1, 1)).canvas.get_supported_filetypes()
    if os.path.splitext(path)[1][1:].lower() not in formats:
        raise ValueError(f"{path} must end in a picture format, such as .png, .svg or .pdf")


def _figure(path: Destination, size: tuple[float, float]) -> Figure:
    """A figure for a file stays out of pyplot, so that it needs no display and is freed."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'pyomo-smc[plot]'") from error
    if path is not None:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")
    vars(figure)["_repr_mimebundle_"] = partial(_on_display, figure)
    return figure


def _on_display(figure: Figure, **_: Any) -> None:
    """A notebook shows a cell's value, and then pyplot's open figures: so this one twice."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def _finish(figure: Figure, path: Destination) -> Figure:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    if path is not None:
        figure.savefig(path, dpi=120)
    return figure


def _column(iterations: Sequence[Iteration], name: str) -> Array:
    """One field of every iteration, with NaN (which is not drawn) in place of infinity."""
    values = np.array([getattr(iteration, name) for iteration in iterations], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _plot_objective(
    axes: Axes, steps: Array, iterations: Sequence[Iteration], confidence: float
) -> None:
    axes.set_title("Objective")
    values = _column(iterations, "objective")
    known = np.isfinite(values)
    if not known.any():
        _say_empty(axes)
        return
    low, high = _column(iterations, "interval").reshape(-1, 2).T
    axes.plot(steps, values, label="estimate", **_MARKED)
    if (high > low).any():
        axes.fill_between(steps, low, high, alpha=0.25, label=f"{percent(confidence)} interval")
        axes.legend()
    # A few poor trial points would flatten all the rest into a line.
    distance = np.abs(values - values[known][-1])
    near = distance <= np.nanquantile(distance, 0.75)
    ends = np.concatenate([values[near], low[near], high[near]])
    bottom, top = np.nanmin(ends), np.nanmax(ends)
    if 0 < _STRETCH * (top - bottom) < np.nanmax(distance):
        axes.set_ylim(bottom - (top - bottom) / 2, top + (top - bottom) / 2)
        axes.set_title("Objective (far points lie off the axis)")


def _plot_test(axes: Axes, steps: Array, iterations: Sequence[Iteration]) -> None:
    axes.set_title("Hotelling statistic")
    statistic, critical = np.array([each.hotelling for each in iterations]).reshape(-1, 2).T
    finite, infinite, made = np.isfinite(statistic), np.isinf(statistic), np.isfinite(critical)
    if not (finite | infinite).any():
        _say_empty(axes)
        return
    axes.plot(steps[finite], statistic[finite], **_MARKED, **_UNCLIPPED)
    axes.plot(steps[made], critical[made], "_--", color="C3", label="critical value")
    if infinite.any():
        at_top: dict[str, Any] = _UNCLIPPED | {"transform": axes.get_xaxis_transform()}
        axes.plot(steps[infinite], np.ones(infinite.sum()), "^C0", label="infinite", **at_top)
    _choose_scale(axes, np.append(statistic[finite], critical[made]))
    axes.legend()


def _say_empty(axes: Axes) -> None:
    centred: dict[str, Any] = {"ha": "center", "transform": axes.transAxes}
    axes.text(0.5, 0.5, "not computed in this solve", color="gray", **centred)
    axes.set_yticks([])


def _plot_magnitudes(axes: Axes, title: str, steps: Array, values: Array) -> None:
    axes.set_title(title)
    known = np.isfinite(values)
    if not known.any():
        _say_empty(axes)
        return
    axes.plot(steps[known], values[known], **_MARKED, **_UNCLIPPED)
    _choose_scale(axes, values[known])


def _choose_scale(axes: Axes, values: Array) -> None:
    positive = values[values > 0]
    if not len(positive) or positive.max() <= 10 * positive.min():
        axes.set_ylim(0, 1.1 * positive.max() if len(positive) else 1)
    elif len(positive) == len(values):
        axes.set_yscale("log")
    else:  # An exact solve ends with a gap of zero.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        axes.set_ylim(0, 2 * positive.max())


def _body(values: Array, weights: Array, marks: list[float]) -> tuple[float, float]:
    """The range of the values, less any thin tails that would squeeze the rest into a few bars."""
    if not len(values):
        return 0.0, 0.0
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    ends = [*values[order][np.searchsorted(shares, [_THIN_TAIL, 1 - _THIN_TAIL])], *marks]
    if 0 < _STRETCH * np.ptp(ends) < np.ptp(values):
        return min(ends), max(ends)
    return values.min(), values.max()


def _bin_edges(low: float, high: float) -> Array:
    if high - low <= 1e-12 * abs(high):
        # Equal values still need bins of some width.
        margin = 0.01 * abs(high) or 1.0
        low, high = low - margin, high + margin
    return np.linspace(low, high, _BINS + 1)
