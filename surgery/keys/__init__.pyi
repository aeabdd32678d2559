from .capture import capture_keys as capture_keys, subject_row as subject_row
from .contexts import (
    CONTROL_SUBJECTS as CONTROL_SUBJECTS,
    PLAIN_TEXT as PLAIN_TEXT,
    SUBJECT_CONTEXTS as SUBJECT_CONTEXTS,
    UNSEEN_PREFIXES as UNSEEN_PREFIXES,
)
from .corpus import text_windows as text_windows
from .lexicon import Lexicon as Lexicon, word_rows as word_rows
from .statistics import key_statistics as key_statistics
from .subject_keys import SubjectKeys as SubjectKeys
