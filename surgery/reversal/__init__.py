"""Finding edits and undoing them, from the edited model and the facts' prompts alone."""
