import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "client.md"


def test_the_pages_examples_run_in_order(service_url, stream):
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    source = "".join(blocks).replace("http://127.0.0.1:8000", service_url)
    names = {}

    exec(source.replace('"tank"', repr(stream)), names)

    assert names["estimate"].status == "ready"
    assert names["adapter"].estimate.samples == 5000
