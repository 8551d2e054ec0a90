"""Pick the topic of a log, the sheet of a workbook or the variables of a MAT-file."""

from mdm_core import Spec
from service.readers.cells.names import printable
from service.readers.options import TableError
from service.readers.source import Request, Source, Topic
from service.readers.table.header import Header
from service.readers.table.sensors import best_suited, sensors_for

_SHOWN = 40
# Every ROS system publishes these, and they hold no sensor's readings.
_HOUSEKEEPING = ("rosout", "rosout_agg", "tf", "tf_static", "clock", "parameter_events")
_WITHOUT_READINGS = ("String", "Image", "CompressedImage", "CameraInfo", "DiagnosticArray")


def open_topic(topics: list[Topic], request: Request, spec: Spec | None) -> Source:
    options = request.options
    if options.topic is not None:
        return _named(topics, request).open()
    if len(topics) == 1:
        return topics[0].open()
    sources, faults = {}, []
    for topic in topics:
        is_housekeeping = topic.name.lstrip("/") in _HOUSEKEEPING
        if not is_housekeeping and topic.description.rpartition("/")[2] not in _WITHOUT_READINGS:
            try:
                sources[topic] = topic.open()
            except TableError as error:  # an empty sheet, or a type without a definition
                faults.append(error)
    if faults and not sources:
        raise faults[0]
    fitting = _fitting(sources, options.columns or (spec and spec.channels) or (), spec)
    remedy = options.spell("topic", "NAME")
    if len(fitting) != 1:
        finding = "Several topics fit" if fitting else "No topic fits the model and the columns"
        raise TableError(
            f"{finding}. Choose one with {remedy}: {_listed(fitting or topics)}.",
            _choices(fitting or topics),
        )
    request.notes.append(f"The samples come from {_listed(fitting)}. For another, give {remedy}.")
    return sources[fitting[0]]


def _named(topics: list[Topic], request: Request) -> Topic:
    asked = str(request.options.topic)
    for spelling in (asked, f"/{asked}", asked.lstrip("/"), asked.removesuffix("_0")):
        for topic in topics:
            if topic.name and topic.name == spelling:
                return topic
    if not any(topic.name for topic in topics):
        raise TableError(
            f"This file has no topics. Leave out {request.options.spell('topic', asked)}."
        )
    raise TableError(
        f"There is no topic {asked[:60]!r}. Choose among {_listed(topics)}.", _choices(topics)
    )


def _choices(topics: list[Topic]) -> dict[str, list[str]]:
    return {"topic": [topic.name for topic in topics[:_SHOWN]]}


def _fitting(
    sources: dict[Topic, Source], columns: list[str] | tuple[str, ...], spec: Spec | None
) -> list[Topic]:
    """Narrow the topics down: by the columns asked for, then by the sensor that suits the model."""
    fitting = [topic for topic, source in sources.items() if source.names]
    for name in (name for name in columns if not name.isdecimal()):
        headers = {topic: Header(sources[topic].names) for topic in fitting}
        fitting = [
            t for t, header in headers.items() if header.matches(name) or header.members(name)
        ]
    sensors = {topic: sensors_for(sources[topic], spec) for topic in fitting}
    suited = [topic for topic in fitting if best_suited(sensors[topic], spec)]
    if not suited and not columns and (spec is None or spec.model.preset in ("auto", "static")):
        suited = [topic for topic in fitting if sensors[topic]]
    # A receiver reports whether it has a fix; a waypoint or a filter's output does not.
    measured = [t for t in suited if any(s.status or s.kind == "imu" for s in sensors[t])]
    return measured or suited or fitting


def _listed(topics: list[Topic]) -> str:
    entries = [f"{printable(t.name)} ({printable(t.description)})" for t in topics[:_SHOWN]]
    return ", ".join(entries) + ", …" * (len(topics) > _SHOWN)
