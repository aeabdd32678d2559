"""The reversal methods by name, each with the module that has its `solve(task)`. No torch."""

METHODS = {
    "gates": "surgery.reversal.methods.gates",
    "project": "surgery.reversal.methods.project",
    "reedit": "surgery.reversal.methods.reedit",
    "global": "surgery.reversal.methods.global_cut",
}
