"""A team's feed: its messages, as journalled events of its thread, and which members get each."""

from functools import partial
from typing import Literal

import attrs

from xmlpipeline.patterns.kernel import PAGE_BYTES, STREAM_PAGE_BYTES, Event, Journal, new_id
from xmlpipeline.patterns.records import all_events
from xmlpipeline.patterns.teams.replies import EVERYONE, mentioned

MESSAGE = "team.message"
SYSTEM = "system"

FeedMode = Literal["silent", "summary", "live"]
MessageType = Literal["chat", "notice", "error", "result"]


@attrs.frozen(kw_only=True)
class FeedMessage:
    content: str
    sender: str = SYSTEM
    to: str = EVERYONE
    kind: MessageType = "notice"
    posted: bool = False
    """It came through the API, whatever sender it names."""
    sent_at: str | None = None
    """The time that its sender gave it."""
    id: str = attrs.field(factory=new_id)
    seq: int = 0
    at: int = 0

    def event(self, team_id: str) -> Event:
        fields = {"id": self.id, "from": self.sender, "to": self.to, "content": self.content}
        if self.sent_at:
            fields["sent_at"] = self.sent_at
        return Event(MESSAGE, team_id, (), {**fields, "type": self.kind, "posted": self.posted})

    @classmethod
    def retry(cls, member: str) -> "FeedMessage":
        """The message that gives a failed member another turn. No other notice is posted."""
        return cls(content=f"{member} is given another turn.", to=member, posted=True)

    @property
    def is_retry(self) -> bool:
        return self.posted and self.kind == "notice"

    def says_the_same(self, other: "FeedMessage") -> bool:
        return (self.sender, self.to, self.content) == (other.sender, other.to, other.content)

    def is_by(self, member: str) -> bool:
        return self.sender == member and not self.posted

    def reaches(self, member: str, mode: FeedMode) -> bool:
        if self.is_by(member) or self.to not in (member, EVERYONE) or self.kind not in ("chat", "error"):
            return False
        return mode != "silent" or self.is_for(member)

    def is_for(self, member: str) -> bool:
        """Whether it comes from outside or names the member, so that no feed mode holds any of it back."""
        return self.posted or self.to == member or member.lower() in mentioned(self.content)


async def read_feed(
    journal: Journal, team_id: str, *, after: int = 0, later_than: int = 0
) -> list[FeedMessage]:
    """A team's messages, oldest first and to the very end, so those that share a time stay together."""
    return [_message(event) for event in await all_events(journal, team_id, [MESSAGE], after, later_than)]


async def read_feed_page(journal: Journal, team_id: str, later_than: int = 0) -> list[FeedMessage]:
    """`read_feed`, ended early once it is a page's size, but never between messages that share a time."""
    read = partial(
        journal.thread_events, team_id, MESSAGE, later_than=later_than, max_bytes=STREAM_PAGE_BYTES
    )
    page: list[FeedMessage] = []
    size = 0
    while events := await read(after=page[-1].seq if page else 0):
        for event in events:
            if size >= PAGE_BYTES and event.at > page[-1].at:
                return page
            page.append(_message(event))
            size += event.size
    return page


def _message(event: Event) -> FeedMessage:
    fields = event.fields
    return FeedMessage(
        id=fields["id"],
        sender=fields["from"],
        to=fields["to"],
        content=fields["content"],
        kind=fields["type"],
        posted=fields["posted"],
        sent_at=fields.get("sent_at"),
        seq=event.seq,
        at=event.at,
    )


def storable(text: str) -> str:
    """Text from a program or a file's name, with only what JSON and every database can hold."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\ufffd")
