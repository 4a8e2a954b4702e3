"""The console in Chromium, against a real server."""

import json
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support import dead_letters
from tests.support.llm import llm, llm_server  # noqa: F401

MARKUP = '<img src=x onerror="alert(1)"><b>&amp;\x1b[31m\u202e'
AS_TEXT = '<img src=x onerror="alert(1)"><b>&amp;\\u001b[31m\\u202e'
AUTH = "auth: {keys: [{key_env: VIEWER, role: viewer}, {key_env: ADMIN, role: admin}]}"

FAILING = "".join(f"  - {json.dumps(agent)}\n" for agent in dead_letters.AGENTS)


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def field(page, name):
    return page.get_by_role("dialog").get_by_label(name, exact=True)


def node(page, name):
    return page.locator(f'.node[data-agent="{name}"]')


def status(page):
    return page.get_by_label("Thread status")


def payload(page):
    return page.get_by_role("region", name="Payload").locator("pre")


def thread_on_show(page):
    expect(status(page)).to_have_text("completed")
    return re.search(r"#/threads/([\w-]+)", page.url)[1]


def test_a_message_is_injected_and_followed_by_keyboard_alone(page):
    page.goto("/#/")
    node(page, "greeter").press("Enter")
    expect(page.get_by_role("heading", name="greeter")).to_be_visible()
    page.keyboard.press("i")
    expect(field(page, "name")).to_be_focused()
    page.keyboard.type("Dan 2\n")

    expect(status(page)).to_have_text("completed")
    expect(page.locator(".lane")).to_have_text(["console", "greeter", "shouter"])
    expect(payload(page)).to_contain_text("HELLO, DAN 2!")
    page.locator("li.selected button").press("ArrowUp")
    expect(payload(page)).to_contain_text("Hello, Dan 2!")
    page.reload()
    expect(payload(page)).to_contain_text("Hello, Dan 2!")
    page.get_by_role("button", name="XML").press("Enter")
    expect(payload(page)).to_contain_text("<text>Hello, Dan 2!</text>")

    page.keyboard.press("?")
    expect(page.get_by_role("dialog", name="Keyboard")).to_be_visible()
    page.keyboard.press("Escape")
    page.keyboard.press("2")
    expect(page.get_by_role("heading", name="Threads")).to_be_visible()


def test_errors_stand_beside_their_fields_and_what_was_typed_arrives_exactly(page, shop):
    page.goto("/#/agents/orders")
    press(page, "Send to it")
    field(page, "customer").fill(" Åsa\n<&> ")
    press(page, "Add to lines")
    field(page, "sku").fill("nope")
    field(page, "quantity").fill("0")
    press(page, "Send")
    expect(field(page, "sku")).to_have_accessible_description(re.compile("pattern"))
    expect(field(page, "quantity")).to_have_accessible_description(re.compile("1"))
    expect(page.locator("[aria-invalid]")).to_have_count(2)
    expect(field(page, "sku")).to_be_focused()

    field(page, "sku").fill("AB123")
    field(page, "quantity").fill(str(2**60 + 1))
    field(page, "speed").select_option("fast")
    field(page, "tip").fill("1.10")
    field(page, "extras").fill("{")
    press(page, "Send")
    expect(field(page, "extras")).to_have_accessible_description(re.compile("is not JSON"))
    expect(page.locator("[aria-invalid]")).to_have_count(1)

    field(page, "extras").fill('{"a": [1]}')
    press(page.get_by_role("dialog"), "JSON")
    press(page, "Send")
    assert shop.last_message(thread_on_show(page))["payload"]["text"] == (
        f"Order(customer=' Åsa\\n<&> ', lines=[Line(sku='AB123', quantity={2**60 + 1})], speed='fast', "
        "gift=False, tip=Decimal('1.10'), extras={'a': [1]}, replaces=None)"
    )

    press(page, "Add a message")
    field(page, "To").select_option("greeter")
    press(page.get_by_role("dialog"), "XML")
    field(page, "Payload as XML").fill("<Greeter><name>AT&amp;T</name></Greeter>")
    press(page, "Send")
    expect(page.locator(".sequence li")).to_have_count(5)
    expect(payload(page)).to_contain_text("HELLO, AT&T!")


def test_a_form_recovers_from_a_lost_schema_and_knows_which_fields_may_be_empty(page, shop):
    fields = {"note": "str", "marks": "dict[str, int]", "price": "decimal", "due": "date", "ref": "uuid"}
    shop.reload(f"  - {json.dumps({'name': 'till', 'handler': 'shop_agents.describe', 'payload': fields})}")
    page.route("**/schema?*", lambda route: route.abort(), times=1)
    page.goto("/#/agents/till")
    press(page, "Send to it")
    press(page, "Try again")
    expect(field(page, "note")).to_be_focused()
    press(page, "Send")
    typed = {"price": "9.90", "due": "2030-01-31", "ref": "0190a000-0000-7000-8000-0000c0ffee00"}
    for name in typed:
        expect(field(page, name)).to_have_accessible_description(re.compile("is required"))
    for name, text in typed.items():
        field(page, name).fill(text)
    press(page, "Send")
    thread = thread_on_show(page)
    sent = shop.call("GET", f"/api/v1/threads/{thread}")["messages"][0]
    assert sent["payload"] == {"note": "", "marks": {}, **typed}
    expect(page.locator(".preview").first).to_have_text("9.90 · 2030-01-31 · ref: c0ffee00")

    page.keyboard.press("2")
    page.get_by_label("Open a thread by its id").fill(thread[-8:])
    page.keyboard.press("Enter")
    assert thread_on_show(page) == thread


def test_a_paused_agent_shows_its_queue_and_then_its_messages_move(page, shop):
    page.goto("/#/agents/shouter")
    press(page, "Pause")
    expect(node(page, "shouter")).to_have_accessible_name("shouter, paused")
    for count in (1, 2):
        shop.inject("greeter", {"name": "Ada"})
        expect(node(page, "shouter")).to_have_accessible_name(f"shouter, paused, {count} queued")

    expect(page.locator(".dot")).to_have_count(0)
    page.evaluate(
        "new MutationObserver(() => (window.flown = true))"
        ".observe(document.querySelector('.traffic g'), { childList: true })"
    )
    press(page, "Resume")
    expect(node(page, "shouter")).to_have_accessible_name("shouter, idle")
    page.wait_for_function("() => window.flown")


def test_approvals_arrive_in_the_inbox_and_are_approved_edited_and_denied(page, shop):
    page.goto("/#/inbox")
    expect(page.get_by_text("Nothing needs you")).to_be_visible()
    threads = [shop.inject("payments", {"amount": amount, "pin": "pin-8642"}) for amount in (11, 22, 33)]
    expect(page).to_have_title("(3) shop · xmlpipeline")
    first, second, third = (page.locator("article", has_text=f'"amount": {n}') for n in (11, 22, 33))
    expect(first).to_contain_text('"pin": "***"')

    press(first, "Approve")
    expect(first).to_have_count(0)
    press(second, "Edit…")
    field(page, "amount").fill("20")
    press(page, "Approve as edited")
    expect(field(page, "pin")).to_have_accessible_description(re.compile("typed again"))
    field(page, "pin").fill("pin-8642")
    press(page, "Approve as edited")
    expect(second).to_have_count(0)
    press(third, "Deny…")
    field(page, "Reason").fill("too much")
    press(page, "Deny")
    expect(page.get_by_text("Nothing needs you")).to_be_visible()

    for thread, outcome in zip(threads, ["amount=11", "amount=20", "too much"], strict=True):
        page.goto(f"/#/threads/{thread}")
        expect(page.get_by_label("Message", exact=True)).to_contain_text(outcome)


def test_reviews_arrive_in_the_inbox_are_edited_and_leave_when_decided_elsewhere(page, shop, llm):  # noqa: F811
    tasks = [{"name": name, "description": MARKUP, "review": {}} for name in ("draft", "polish")]
    shop.reload(f"models: {json.dumps({'smart': llm.alias()})}\nruns: {json.dumps({'tasks': tasks})}")
    llm.reply(f"Rough {MARKUP}").reply("Smooth")
    page.goto("/#/inbox")
    expect(page.get_by_text("Nothing needs you")).to_be_visible()
    shop.call("POST", "/api/runs", {})
    expect(page.locator("article h2")).to_have_text(AS_TEXT)
    expect(page.locator("article pre")).to_have_text(f"Rough {AS_TEXT}")

    page.goto("/#/")
    page.reload()
    expect(node(page, "system.run")).to_be_visible()
    page.keyboard.press("3")
    press(page, "Edit…")
    page.get_by_role("dialog").get_by_role("textbox").fill("A better draft")
    press(page, "Continue with this")
    expect(page.locator("article pre")).to_have_text("Smooth")
    assert "A better draft" in llm.heard(1)

    [review] = shop.call("GET", "/api/reviews")["reviews"]
    shop.call("POST", f"/api/reviews/{review['reviewId']}", {"decision": "CONTINUE"})
    expect(page.get_by_text("Nothing needs you")).to_be_visible()


def test_tokens_stream_as_text_and_the_thread_is_killed(page, shop):
    thread = shop.inject("writer", {"text": MARKUP})
    page.goto(f"/#/threads/{thread}")
    expect(page.locator(".remark")).to_have_text("running")
    press(page, "Send it…")
    press(page, "Send signal")
    expect(page.locator(".stream")).to_have_text(AS_TEXT)
    expect(page.get_by_role("region", name="Reasoning")).to_contain_text("thinking it over")

    press(page, "Kill")
    press(page, "Kill thread")
    expect(status(page)).to_have_text("killed")
    assert shop.last_message(thread)["status"] == "dropped"

    page.keyboard.press("2")
    press(page, "killed")
    expect(page.locator("a.thread-row code")).to_have_text([thread[-8:]])
    page.get_by_label("Agent").select_option("orders")
    expect(page.get_by_text("No thread matches")).to_be_visible()
    assert page.url.endswith("#/threads?status=killed&agent=orders")


def test_markup_stays_text_and_a_failed_thread_is_retried(page, shop):
    thread = shop.inject("flaky", {"text": MARKUP}, wait=True)
    page.goto("/#/agents/flaky")
    expect(page.locator(".prose")).to_have_text("<img src=x onerror=alert(1)> \\u001b[31mred")
    page.get_by_role("link", name=thread[-8:]).click()
    expect(status(page)).to_have_text("error")
    for place in (".thread .notice", ".remark", ".preview", ".panel .notice"):
        expect(page.locator(place)).to_contain_text(AS_TEXT)
    expect(payload(page)).to_contain_text(AS_TEXT.replace('"', '\\"'))
    assert page.locator("main img, main b").count() == 0

    press(page, "Retry")
    expect(status(page)).to_have_text("completed")
    expect(payload(page)).to_contain_text("mended")

    page.goto("/#/threads/<b>none")
    expect(page.get_by_text("No such thread")).to_be_visible()


def offered(page):
    """The buttons that act on dead letters."""
    return page.get_by_role("main").get_by_role("button", name=re.compile("^(Retry|Dismiss)"))


def states(page):
    return page.locator(".remark .badge")


def test_dead_letters_are_counted_marked_and_retried_or_dismissed_one_by_one_or_all(page, shop):
    def choose(label):
        page.get_by_role("button", name=label).first.click()

    shop.reload(FAILING)
    thread = shop.inject("copes", {"text": "fails"}, wait=True)
    page.goto(f"/#/threads/{thread}")
    expect(states(page)).to_have_text(["handled"])
    expect(offered(page)).to_have_text(["Dismiss all"])
    choose("to fails, handled")
    press(page, "Retry this")
    expect(states(page)).to_have_count(0)
    expect(offered(page)).to_have_count(0)

    for to, text in [("relays", "fails"), ("fails", ""), ("fails", ""), ("copes", "fails")]:
        shop.inject(to, {"text": text}, thread_id=thread, wait=True)
    number = page.locator('.facts [data-key="Dead letters"] dd')
    expect(number).to_have_text("4")
    for place in ("/#/", "/#/threads"):
        page.goto(place)
        expect(page.locator(f'a[data-key="{thread}"]')).to_contain_text("4 dead letters")
    page.goto(f"/#/threads/{thread}")
    choose("from relays to fails, failed")
    expect(page.get_by_text("Its asker, relays, failed with it")).to_be_visible()
    expect(offered(page)).to_have_text(["Retry", "Dismiss all", "Dismiss this"])
    choose("from console to fails, failed")
    press(page, "Dismiss this")
    press(page.get_by_role("dialog"), "Dismiss")
    expect(number).to_have_text("3")
    choose("from console to fails, failed")
    press(page, "Retry this")
    expect(states(page)).to_have_text(["failed", "failed", "dismissed", "handled"])
    press(page, "Retry")
    expect(states(page)).to_have_text(["dismissed", "handled"])
    expect(number).to_have_count(0)
    press(page, "Dismiss all")
    press(page.get_by_role("dialog"), "Dismiss")
    expect(states(page)).to_have_text(["dismissed", "dismissed"])
    expect(offered(page)).to_have_count(0)


def test_no_retry_is_offered_while_the_asker_is_at_work_or_once_the_thread_is_killed(page, shop):
    shop.reload(FAILING)
    thread = shop.inject("hesitates", {"text": "fails"})
    page.goto(f"/#/threads/{thread}")
    expect(page.get_by_text("Its asker, hesitates, is still at work")).to_be_visible()
    expect(offered(page)).to_have_text(["Dismiss all", "Dismiss this"])
    shop.inject("fails", {"text": ""}, thread_id=thread)
    page.get_by_role("button", name="from console to fails, failed").click()
    expect(offered(page)).to_have_text(["Retry", "Dismiss all", "Retry this", "Dismiss this"])
    shop.call("POST", f"/api/v1/threads/{thread}/kill")
    expect(offered(page)).to_have_text(["Dismiss all", "Dismiss this"])


def test_a_divergence_shows_on_its_thread_as_it_happens_and_afterwards(page, shop):
    shop.reload(FAILING)
    thread = shop.inject("wavers", {"text": ""}, wait=True)
    page.goto(f"/#/threads/{thread}")
    press(page, "Retry")
    said = re.compile("A step of wavers diverged.*<b>attempt 1")
    expect(page.locator(".thread .notice")).to_contain_text(said)
    page.reload()
    page.get_by_role("link", name="A step of wavers").click()
    expect(page.locator(".panel .notice")).to_contain_text("<b>attempt 2")


def test_a_reload_redraws_the_graph_which_pans_and_zooms(page, shop):
    def drawing():
        return page.locator(".canvas svg > g").first.bounding_box()

    page.goto("/#/")
    declared = page.locator(".node:not([data-agent^=system])")
    expect(declared).to_have_count(7)
    shop.write("  - {name: extra, handlr: shop_agents.shout}")
    press(page, "Reload the organism")
    expect(page.get_by_role("dialog", name="Nothing was reloaded")).to_contain_text("handlr")
    page.keyboard.press("Escape")

    clerk = "  - {{name: clerk-{}, handler: shop_agents.shout, payload: {{text: str}}, peers: [clerk-{}]}}\n"
    shop.write("".join(clerk.format(number, number // 3) for number in range(53)))
    press(page, "Reload the organism")
    expect(declared).to_have_count(60)
    expect(page.locator(".figures strong").first).to_have_text("60")
    expect(node(page, "clerk-52")).to_be_in_viewport(ratio=1)

    fitted = drawing()
    page.locator(".canvas").press("+")
    assert drawing()["width"] == pytest.approx(1.25 * fitted["width"], rel=0.01)
    page.keyboard.press("0")
    page.mouse.move(5, 100)
    page.mouse.down()
    page.mouse.move(105, 100)
    page.mouse.up()
    assert drawing()["x"] == pytest.approx(fitted["x"] + 100, abs=1)
    assert page.evaluate(Path(__file__).with_name("layouts.js").read_text()) == []


def test_a_phone_fits_every_page_and_the_theme_is_remembered(page, shop):
    thread = shop.inject("foreman", {"parts": 12}, wait=True)
    page.set_viewport_size({"width": 360, "height": 700})
    places = {"": ".node", "threads": "a.full", f"threads/{thread}": ".lane", "inbox": ".card"}
    for place, content in places.items():
        page.goto(f"/#/{place}")
        expect(page.locator(content).first).to_be_visible()
        assert page.evaluate("[document.body.scrollWidth, view.scrollWidth]") == [360, 360], place

    press(page, "Switch between light and dark")
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "dark")


def test_it_asks_for_a_key_keeps_to_its_role_and_survives_a_restart(own_page, shop):
    page = own_page

    def unlock(key):
        page.get_by_label("Key", exact=True).fill(key)
        page.keyboard.press("Enter")

    shop.reload(AUTH)
    thread = shop.inject("payments", {"amount": 5})
    failed = shop.inject("flaky", {"text": ""}, wait=True)
    page.goto(f"/#/threads/{thread}")
    unlock("not-the-key")
    expect(page.get_by_role("alert")).to_contain_text("The server refused")
    unlock(shop.keys["viewer"])
    expect(status(page)).to_have_text("active")
    for name in ("Inject", "Approve", "Kill", "Reload the organism"):
        expect(page.get_by_role("button", name=name, exact=True)).to_be_disabled()
    page.goto(f"/#/threads/{failed}")
    for name in ("Retry", "Dismiss all", "Retry this", "Dismiss this"):
        expect(page.get_by_role("button", name=name, exact=True)).to_be_disabled()
    page.goto(f"/#/threads/{thread}")

    shop.reload("auth: {keys: [{key_env: ADMIN, role: admin}]}")
    unlock(shop.keys["admin"])
    expect(page.get_by_label("Connection")).to_have_text("Live")
    shop.kill()
    expect(page.locator("#banner")).to_contain_text("out of reach")
    shop.start()
    expect(page.get_by_label("Connection")).to_have_text("Live")
    press(page, "Approve")
    expect(status(page)).to_have_text("completed")


def test_a_file_is_chosen_in_the_form_shown_by_its_size_and_saved_whole(page, shop, tmp_path):
    shop.reload("  - {name: files, payload: {scan: file}, handler: shop_agents.keep}\n")
    (tmp_path / "scan.png").write_bytes(content := bytes(range(256)) * 4000)
    page.goto("/#/")
    node(page, "files").press("Enter")
    expect(page.get_by_role("heading", name="files")).to_be_visible()
    page.keyboard.press("i")
    field(page, "scan").set_input_files(tmp_path / "scan.png")
    expect(page.get_by_role("dialog")).to_contain_text("scan.png (image/png, 1,024,000 bytes)")
    press(page, "Send")
    thread_on_show(page)
    expect(payload(page)).to_contain_text('"data": "(1,024,000 bytes)"')
    with page.expect_download() as download:
        press(page, "Save scan.png")
    assert download.value.path().read_bytes() == content
    page.get_by_role("region", name="Payload").get_by_text("XML", exact=True).click()
    expect(payload(page)).to_contain_text("<data>(1,024,000 bytes)</data>")
    assert len(page.content()) < 100_000
