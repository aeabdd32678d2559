"""The six tasks' files, with model-written rows in their usual formats."""

import pytest

from analysis.tasks.reading import read_task
from analysis.tasks.scoring import weighted_f1
from surgery import SurgeryError

FILES = {
    "sst2": ('sentence\tlabel\na " fine film\t1\ndull , café\t0\n', ["positive", "negative"]),
    "mrpc": (
        'Quality\t#1 ID\t#2 ID\t#1 String\t#2 String\n1\t1\t2\t"Go," he said.\tHe said go.\n0\t3\t4\tUp\tDown\n',
        ["Yes", "No"],
    ),
    "rte": (
        "index\tsentence1\tsentence2\tlabel\n0\tIt rains.\tIt is wet.\tentailment\n1\tA\tB\tnot_entailment\n",
        ["True", "False"],
    ),
    "cola": ("ab01\t1\t\tShe left.\nab01\t0\t*\tLeft she the.\n", ["Yes", "No"]),
    "nli": (
        "sentence1\tsentence2\tgold_label\nA dog.\tA cat.\tcontradiction\nx\ty\t-\nA man.\tHe is tall.\tneutral\n",
        ["False", "Neither"],
    ),
    "mmlu": ('"Two, and\ntwo?",3,4,5,6,B\nOne?,1,2,3,4,A\n', ["B", "A"]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_task_reads_alike_in_every_encoding(tmp_path, name):
    text, answers = FILES[name]
    read = []
    for content in (text.encode(), text.encode("utf-8-sig"), text.replace("\n", "\r\n").encode("utf-16")):
        (tmp_path / "task").write_bytes(content)
        read.append(read_task(name, tmp_path / "task"))
    assert read[0] == read[1] == read[2]
    assert [example.choices[example.answer] for example in read[0]] == answers


def test_a_bad_label_names_its_row(tmp_path):
    (tmp_path / "task").write_text("sentence\tlabel\ngood\t1\nodd\tmaybe\n")
    with pytest.raises(SurgeryError, match="row 3: 'maybe'"):
        read_task("sst2", tmp_path / "task")


def test_f1_weights_classes_by_size():
    assert weighted_f1([0, 1, 2], [0, 1, 2]) == 100
    assert weighted_f1([0, 0, 0, 1], [0, 0, 0, 0]) == pytest.approx(100 * 0.75 * 6 / 7)
