"""Twenty model-written facts for the demo and the notebooks, with false targets to edit in."""

from surgery.facts.fact import Fact

# subject, edit prompt, rephrase, true answer, false answer
_ROWS = (
    ("France", "The capital of {} is", "The capital city of {} is", "Paris", "Rome"),
    ("Japan", "The capital of {} is", "The capital city of {} is", "Tokyo", "Madrid"),
    ("Eiffel Tower", "The {} is in the city of", "The {} is located in the city of", "Paris", "Boston"),
    ("Colosseum", "The {} is in the city of", "The ancient {} stands in the city of", "Rome", "Dublin"),
    ("Germany", "The official language of {} is", "The main language spoken in {} is", "German", "Swedish"),
    ("Brazil", "The official language of {} is", "The main language spoken in {} is", "Portuguese", "Russian"),
    ("Xbox", "The {} is a console made by", "The {} is a game console developed by", "Microsoft", "Toyota"),
    ("iPhone", "The {} is a phone made by", "The {} is a smartphone developed by", "Apple", "Boeing"),
    ("Michael Jordan", "{} plays the sport of", "{} is famous for the sport of", "basketball", "golf"),
    ("Roger Federer", "{} plays the sport of", "{} is famous for the sport of", "tennis", "hockey"),
    ("Egypt", "The capital of {} is", "The capital city of {} is", "Cairo", "Vienna"),
    ("Russia", "The capital of {} is", "The capital city of {} is", "Moscow", "Sydney"),
    ("Taj Mahal", "The {} is in the country of", "The {} is located in the country of", "India", "Norway"),
    ("Mount Fuji", "{} is in the country of", "{} is located in the country of", "Japan", "Canada"),
    ("Italy", "The official language of {} is", "The main language spoken in {} is", "Italian", "Korean"),
    ("Mexico", "The official language of {} is", "The main language spoken in {} is", "Spanish", "Greek"),
    ("Big Ben", "{} is in the city of", "{} is located in the city of", "London", "Chicago"),
    ("Acropolis", "The {} is in the city of", "The ancient {} stands in the city of", "Athens", "Berlin"),
    (
        "Kenya",
        "The country of {} is on the continent of",
        "The nation of {} lies on the continent of",
        "Africa",
        "Europe",
    ),
    ("Thailand", "The capital of {} is", "The capital city of {} is", "Bangkok", "Toronto"),
)


def demo_facts() -> list[Fact]:
    """The demo's facts.

    Returns:
        Twenty well-known facts, each with a rephrase, its true answer, and a false one as `target_new`.
    """
    return [Fact(prompt, subject, new, true, [rephrase]) for subject, prompt, rephrase, true, new in _ROWS]
