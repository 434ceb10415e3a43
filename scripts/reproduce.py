"""Rerun the paper's eight tables and six figures. An interrupted run resumes by itself."""

import argparse
from pathlib import Path
from typing import Any

import torch

from studies.cases.listed import CASES, PAPER
from studies.files import Results, progress, publish, table
from studies.paper import figures as paper_figures
from studies.paper.runs import PaperRuns

_DIRECTIONS = ("regression", "drift")
COLUMNS = ("plain", "adaptive", "GHS", *_DIRECTIONS, "guess", "latin")
COLUMNS += tuple(f"latin {name}" for name in (*_DIRECTIONS, "adaptive"))

# Why a cell is off, by (case, drift, column). None stands for any.
_REGRESSION = (
    "At the optimal drift the true slope is small, so the fitted direction is sensitive to the "
    "noise of its pilot, whose size the paper does not give. Ours has 200,000 draws."
)
CAUSES: dict[tuple[str | None, bool | None, str], str] = {
    (None, True, "regression"): _REGRESSION,
    (None, True, "latin regression"): _REGRESSION,
    ("asian-0.1-45", True, "GHS"): "A likely misprint: GHS's own variance ratio implies 0.007.",
    ("asian-1-65", True, "latin drift"): (
        "A noisy statistic, from 200 hypercubes on each side. Another 300 of ours gave 1.9, and "
        "the paper's table 1 has 2.01 for proportional strata along this direction."
    ),
    ("basket-0.5", False, "plain"): "A misprint: the next row prints 81.13 for the same figure.",
    ("basket-0.9", None, "latin"): (
        "It depends on the root of the correlation matrix, which the paper leaves open. Ours is "
        "Cholesky's; the symmetric root gives 16 without the drift and 13 with it."
    ),
    ("basket-0.1", False, "latin regression"): (
        "The paper's pilot was probably noisier: ours finds the direction of the next two columns."
    ),
    ("basket-0.5", True, "latin adaptive"): (
        "Ours is lower. The paper prints one digit, and its spots and matrix root are unknown."
    ),
}


def is_off(ours: float, printed: str, column: str) -> bool:
    """Say whether a variance is outside its band around anything that rounds to `printed`."""
    half_unit = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    low, high = float(printed) - half_unit, float(printed) + half_unit
    return ours > 1.1 * high if column == "adaptive" else not 0.7 * low <= ours <= 1.3 * high


def cause(case: str, drift: bool, column: str) -> str:
    keys = [(case, drift, column), (case, None, column), (None, drift, column)]
    return next((CAUSES[key] for key in keys if key in CAUSES), "No cause is known.")


def render(runs: PaperRuns, number: str, bar: Any, marked: bool) -> str:
    rows = PAPER["tables"][number]
    columns = [column for column in COLUMNS if any(column in row["printed"] for row in rows)]
    lines, notes = [], []
    for row in rows:
        case, drift, allocation = row["case"], row["drift"], row.get("allocation", "")
        cells, best = [], None
        for column in columns:
            printed = row["printed"].get(column)
            if printed is None:
                cells.append("")
                continue
            bar.set_description(f"table {number}, {case}, {column}")
            ours = runs.cell(case, drift, column, allocation)
            bar.update()
            best = ours if best is None or ours["variance"] < best["variance"] else best
            cells.append(f"{ours['variance']:.3g} ({printed})")
            if marked and is_off(ours["variance"], printed, column):
                note = cause(case, drift, column)
                notes += [note] * (note not in notes)
                cells[-1] = f"**{cells[-1]}** [{notes.index(note) + 1}]"
        labels = [case, "yes" if drift else "no", *([allocation] if allocation else [])]
        lines.append([*labels, f"{best['price']:.4g} ({row['printed']['price']})", *cells])
    stratified = "allocation" in rows[0]
    header = ["case", "drift", *["allocation"] * stratified, "price", *columns]
    kind = CASES[rows[0]["case"]]["kind"]
    method = "stratification" if stratified else "Latin hypercubes"
    title = f"### Table {number}: {kind.capitalize()}, {method}"
    spots = [PAPER["basket_spots_note"]] * (kind == "basket")
    footnotes = "\n".join(f"{index}. {note}" for index, note in enumerate(notes, 1))
    return "\n\n".join(filter(None, [title, *spots, table(header, lines), footnotes]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--table", nargs="+", choices=PAPER["tables"], help="only these tables, and no figures")
    add("--quick", action="store_true", help="40 steps of 3,000 draws, not 200 of 20,000: noisy")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="a torch device")
    add(
        "--cache", type=Path, default=Path("runs/reproduce"), help="finished cells; delete to rerun"
    )
    add("--page", type=Path, help="the Markdown page to fill in; by default one in the cache")
    args = parser.parse_args()

    folder = args.cache / ("quick" if args.quick else "full")
    runs = PaperRuns(Results(folder), *((40, 3000) if args.quick else (200, 20_000)), args.device)
    page, numbers = args.page or folder / "reproduction.md", args.table or list(PAPER["tables"])
    total = sum(len(row["printed"]) - 1 for number in numbers for row in PAPER["tables"][number])
    with progress(total=total, unit="cell") as bar:
        for number in numbers:
            text = render(runs, number, bar, marked=not args.quick)
            bar.write(text + "\n")
            publish(page, f"table {number}", text)
    if not args.table:
        links = []
        for number in paper_figures.FIGURES:
            paper_figures.draw(runs, number, page.parent / f"figures/paper-{number}.png")
            links.append(f"Figure {number}\n\n![Figure {number}](figures/paper-{number}.png)")
        publish(page, "figures", "\n\n".join(links))
    print(f"Each cell is ours (the paper's). Written to {page}")


if __name__ == "__main__":
    main()
