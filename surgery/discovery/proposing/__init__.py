"""Where the words to try come from: the lexicon, a change taken apart, and spelling from tokens."""
