"""The six tasks' files, with model-written rows in their usual formats, and their labels."""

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
