"""Writing the benchmark's rows into its page."""

from benchmarks.page import heading, with_rows

EDIT, FASTER_EDIT, AUDIT = "| edit | 4 s | 2 s | 2× |", "| edit | 4 s | 1 s | 4× |", "| audit |  | 9 s |  |"


def page(**tables):
    blocks = "\n".join("\n".join([heading(machine), *rows, ""]) for machine, rows in tables.items())
    return f"Before.\n\n<!-- benchmark -->\n{blocks}<!-- end -->\n\nAfter.\n"


def test_a_row_is_replaced_where_it_stands():
    assert with_rows(page(one=[EDIT, AUDIT]), "one", [FASTER_EDIT]) == page(one=[FASTER_EDIT, AUDIT])


def test_another_machines_rows_stay_under_its_name():
    assert with_rows(page(one=[EDIT]), "two", [AUDIT]) == page(one=[EDIT], two=[AUDIT])


def test_each_figure_stands_once():
    both = with_rows(page(one=[EDIT, AUDIT]), "two", [FASTER_EDIT])
    assert both == page(one=[AUDIT], two=[FASTER_EDIT])
    assert with_rows(both, "two", [AUDIT]) == page(two=[FASTER_EDIT, AUDIT])
