"""What all pictures share: matplotlib on demand, the colours, and type that reads on a slide."""

from typing import Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK = "#56B4E9", "#CC79A7"
INK, GREY, PALE = "#222222", "#8A8A8A", "#D4D4D4"
TITLE, TEXT, SMALL = 16, 13, 11


def axes(ax: Any, size: tuple[float, float] = (9, 5)) -> Any:
    """The given axes, or those of a new figure.

    The figure is pyplot's, so a notebook shows it when the cell ends. Were it returned, and not
    its axes, the notebook would show it twice.
    """
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("pictures need matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL)
    return ax


def caption(ax: Any, title: str, x: str = "", y: str = "") -> None:
    ax.set_title(title, fontsize=TITLE, color=INK, loc="left", pad=12)
    ax.set_xlabel(literal(x), fontsize=TEXT)
    ax.set_ylabel(literal(y), fontsize=TEXT)


def legend_below(ax: Any, columns: int, points: float = 8) -> None:
    """`points` below the axes, which leaves room for their labels."""
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=points / SMALL,
        ncols=columns,
        fontsize=SMALL,
        frameon=False,
    )


def tag(ax: Any, place: Any, text: str, colour: str = INK, **style: Any) -> None:
    """Text on a white patch, which hides the lines behind it."""
    patch = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none"}
    usual = {"ha": "center", "va": "center", "size": SMALL, "bbox": patch, "zorder": 5}
    ax.text(*place, literal(text), color=colour, **(usual | style))


def literal(name: str) -> str:
    """Dollar signs would start a formula."""
    return name.replace("$", r"\$")


def number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value + 0.0:.{digits}g}")  # so that 1500 is not 1.5e+03
    return f"{rounded:.9g}".replace("inf", "∞").replace("-", "−")
