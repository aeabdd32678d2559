"""A section for one of the user's own analyses."""

import re

from analysis.plots import Result
from analysis.report.parts import Section, picture, table
from analysis.views.tokens import TokenView
from surgery import SurgeryError

_ROWS = 12


def result_section(result: Result) -> Section:
    if not isinstance(result, Result):
        raise SurgeryError(f"results must be what the analyses return; got {type(result).__name__}.")
    title = re.sub(r"(?<!^)(?=[A-Z])", " ", type(result).__name__).capitalize()
    if isinstance(result, TokenView):
        return Section(title, markup=result._repr_html_())
    caption, rows = result._view()
    shown = table("", rows.columns, rows.head(_ROWS).itertuples(index=False))
    plots = [picture(title, plot)] if (plot := getattr(result, "plot", None)) else []
    return Section(title, caption, [shown] * bool(len(rows)), plots)
