"""Model-written neutral text. Editors, reversal and evaluation each have their own, so none is tuned to another's."""

EDITOR_PREFIXES = (
    "The report came out on Monday. ",
    "Therefore, we should note this: ",
    "I read about it yesterday. ",
    "Because of the rain, they stayed in. ",
    "You may already know that ",
    "The first chapter is short. ",
    "Therefore it was left as it was. ",
    "I have one more thing to add. ",
    "Because nobody asked, he went on. ",
    "You can see the list below. ",
    "The rest of the day passed quietly and without news. ",
    "Therefore the committee met again in the following spring. ",
    "I had never been to that part of the library before. ",
    "Because the road was closed, the bus took another way. ",
    "You will find the answers at the back of the book. ",
    "The shop opens at nine and closes shortly after six. ",
    "Therefore, the second method is the one most people use. ",
    "I think that the weather will turn by the weekend. ",
    "Because it was late, we put the question off again. ",
    "You might want to write this down for later use. ",
)

SUBJECT_CONTEXTS = (
    "",
    "The ",
    "In short, ",
    "What is known about ",
    "Here is a fact. ",
    "The name of ",
    "Which one is ",
    "An article on ",
    "She turned the page and read on. ",
    "Where is ",
    "As for ",
    "Q: Who or what was ",
)

UNSEEN_PREFIXES = ("From an old notebook:\n", "He looked it up twice. ", "Trivia night, round four! ")

TEXT_STARTERS = (
    "The",
    "In the early",
    "According to",
    "He was born in",
    "The city of",
    "One of the",
    "She",
    "When",
    "The company",
    "It is",
    "After the war,",
    "Question:",
    "The film",
    "Scientists",
    "A",
    "The language of",
)
