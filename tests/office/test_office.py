"""The built office in Chromium, against a real server on another origin."""

import json
import shutil
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.browser import open_page
from tests.support.server import ServerProcess

KEYS = {"viewer": "viewer-key-0001", "admin": "admin-kéy-0002"}
AUTH = {"keys": [{"key_env": role.upper(), "role": role} for role in KEYS]}
MARKUP = '<img src=x onerror="alert(1)"><b>&amp;\x1b[31m'
AS_TEXT = MARKUP.replace("\x1b", "\\u001b")
SMALL = {"viewport": {"width": 900, "height": 560}}

# A canvas can be read only in the task that drew it, so each frame is copied as it is finished.
COPY_FRAMES = """
const request = requestAnimationFrame, clear = WebGL2RenderingContext.prototype.clear;
let drawn = null;
WebGL2RenderingContext.prototype.clear = function (mask) { drawn = this.canvas; clear.call(this, mask); };
window.requestAnimationFrame = (draw) => request((now) => {
  draw(now);
  if (!drawn) return;
  window.lastFrame = new OffscreenCanvas(drawn.width, drawn.height).getContext("2d");
  lastFrame.drawImage(drawn, 0, 0);
  drawn = null;
});
window.lightAt = (name) => {
  const label = document.querySelector(`.label[data-name="${name}"]`).getBoundingClientRect();
  const stage = document.querySelector("#stage").getBoundingClientRect();
  const { data } = lastFrame.getImageData(label.x + label.width / 2 - 10, label.y - stage.y - 70, 40, 60);
  const mean = (channel) => data.reduce((sum, value, i) => sum + (i % 4 === channel ? value : 0), 0) / 2400;
  return { red: mean(0), green: mean(1), blue: mean(2) };
};
"""

WATCH_BUBBLES = """() => {
  window.seen = { most: 0, mostWithWords: 0, path: [], text: "" };
  const root = document.querySelector("#bubbles");
  new MutationObserver(() => {
    const worded = [...root.children].filter((node) => node.style.translate && !node.matches(".wordless"));
    seen.most = Math.max(seen.most, root.childElementCount);
    seen.mostWithWords = Math.max(seen.mostWithWords, worded.length);
    if (root.firstChild?.style.translate) seen.path.push(root.firstChild.getBoundingClientRect().x);
    seen.text = root.textContent || seen.text;
  }).observe(root, { subtree: true, childList: true, attributeFilter: ["style"] });
}"""


def clerk(name, **settings):
    return {"name": name, "handler": "clerks.obey", **settings}


def four_clerks():
    return [clerk("ada", peers=["bob"], description=MARKUP), clerk("bob"), clerk("cy"), clerk("dee")]


def write(file, origin, agents, **sections):
    config = {"organism": {"name": "bureau"}, "server": {"origins": [origin]}, "agents": agents, **sections}
    file.write_text(json.dumps(config))


@pytest.fixture(scope="module")
def process(tmp_path_factory, origin):
    folder = tmp_path_factory.mktemp("bureau")
    shutil.copy(Path(__file__).with_name("clerks.py"), folder)
    write(folder / "organism.yaml", origin, four_clerks())
    with ServerProcess(folder / "organism.yaml", env={role.upper(): KEYS[role] for role in KEYS}) as process:
        yield process


def post(process, path, body=None):
    reply = process.http.post(f"/api/v1{path}", json=body, headers={"X-API-Key": KEYS["admin"].encode()})
    assert reply.is_success, reply.text
    return reply.json()


def tell(process, to, text):
    return post(process, "/inject", {"to": to, "payload": {"text": text}})


@pytest.fixture
def reload(process, origin):
    def reload(agents, **sections):
        write(process.file, origin, agents, **sections)
        post(process, "/organism/reload")

    return reload


@pytest.fixture
def visit(browser, origin, process):
    @contextmanager
    def visit(script="", **options):
        with open_page(browser, **options) as page:
            page.add_init_script(script)
            page.goto(f"{origin}/?server={process.url}")
            yield page

    return visit


def until(page, condition, arg=None):
    """By default Playwright would ask on every frame, and so keep the page drawing."""
    page.wait_for_function(condition, arg=arg, polling=100)


def label(page, name):
    return page.locator(f'.label[data-name="{name}"]')


def middle(page, name):
    box = label(page, name).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def send(page, to, payload):
    page.select_option("#to", to)
    expect(page.locator("textarea")).not_to_have_value("")
    page.fill("textarea", payload)
    page.press("textarea", "Control+Enter")


def test_lights_follow_states_and_a_click_dims_all_but_peers(process, reload, visit):
    reload([clerk("eve", peers=["fay"], timeout="7m"), clerk("fay"), clerk("gus"), clerk("hal")])
    tell(process, "fay", "wait")
    with visit(COPY_FRAMES, **SMALL) as page:
        expect(page.locator(".label")).to_have_text(["eve", "fay", "gus", "hal", "console"])
        expect(label(page, "fay")).to_have_attribute("data-look", "waiting")

        tell(process, "eve", "work")
        tell(process, "gus", "fail")
        post(process, "/agents/hal/pause")
        tell(process, "hal", "later")
        legend = ["0 idle", "1 processing", "1 waiting", "1 error", "1 paused"]
        expect(page.locator("#legend li")).to_have_text(legend)
        expect(label(page, "hal").locator("b")).to_have_text("1")
        expect(label(page, "hal")).to_have_accessible_name("hal: paused, 1 queued")
        until(page, "lightAt('eve').green > 1.15 * lightAt('eve').red")
        until(page, "lightAt('gus').red > 1.5 * lightAt('gus').green")

        before = page.evaluate("({fay: lightAt('fay'), gus: lightAt('gus')})")
        x, y = middle(page, "eve")
        page.mouse.click(x, y - 40)
        expect(page.locator("#popup pre")).to_contain_text('"timeout": "7m"')
        expect(page.locator(".label:not(.dimmed)")).to_have_text(["eve", "fay"])
        until(page, "red => lightAt('gus').red < red / 2", arg=before["gus"]["red"])
        assert page.evaluate("lightAt('fay')") == pytest.approx(before["fay"], rel=0.05)

        page.keyboard.press("Escape")
        expect(page.locator("#popup")).to_be_hidden()
        expect(page.locator(".label.dimmed")).to_have_count(0)


def test_the_box_injects_a_bubble_travels_and_markup_stays_text(process, reload, visit):
    reload(four_clerks())
    with visit(**SMALL) as page:
        label(page, "ada").press("Enter")
        expect(page.locator("#popup .description")).to_have_text(AS_TEXT)
        expect(page.locator("textarea")).to_have_value('{\n  "text": "text",\n  "number": 0\n}')
        send(page, "ada", "{")
        expect(page.locator("output")).to_contain_text("That is not JSON")
        send(page, "ada", '{"text": "", "number": "many"}')
        expect(page.locator("output")).to_contain_text("number: ")

        page.evaluate(WATCH_BUBBLES)
        send(page, "ada", f'{{"text": {json.dumps("fail " + MARKUP)}, "number": {2**60 + 1}}}')
        expect(page.locator("output")).to_contain_text("Sent, in thread")
        [message] = process.http.get("/api/v1/messages?limit=1").json()["messages"]
        assert (message["to"], message["payload"]["number"]) == ("ada", 2**60 + 1)
        expect(page.locator("#activity li span")).to_contain_text([f"ValueError: fail {AS_TEXT}", AS_TEXT])

        # A loaded machine may draw no frame in a bubble's life, so there are as many as it takes.
        (start, _), (end, _) = middle(page, "console"), middle(page, "ada")
        for _ in range(10):
            until(page, "!document.querySelector('.bubble')")
            seen = page.evaluate("seen")
            if seen["path"] and abs(seen["path"][0] - start) < 40 and abs(seen["path"][-1] - end) < 40:
                break
            page.evaluate("seen.path = []; seen.most = 0")
            tell(process, "ada", f"fail {MARKUP}")
            until(page, "seen.most")
        else:
            pytest.fail(f"no bubble went from {start} to {end}: {seen}")
        assert AS_TEXT in seen["text"]
        assert page.locator("img").count() == 0


def test_it_explains_a_refused_origin_asks_for_a_key_and_resumes_after_a_restart(
    process, origin, reload, visit
):
    reload(four_clerks(), server={}, auth=AUTH)
    with visit(**SMALL) as page:

        def sign_in(key):
            page.fill("#key", key)
            page.press("#key", "Enter")

        expect(page.locator("#refused")).to_be_visible()
        expect(page.locator("#refused pre")).to_contain_text(f'origins: ["{origin}"]')
        reload(four_clerks(), auth=AUTH)
        sign_in("not-the-key")
        expect(page.locator("#locked .reason")).not_to_be_empty()
        sign_in(KEYS["viewer"])
        expect(page.locator("#link")).to_have_text("Live · 4 agents")
        send(page, "bob", '{"text": "hello"}')
        expect(page.locator("output.problem")).to_contain_text("operator")

        reload(four_clerks(), auth={"keys": AUTH["keys"][1:]})
        sign_in(KEYS["admin"])
        expect(page.locator("#link")).to_have_text("Live · 4 agents")

        process.kill()
        expect(page.locator("#unreachable")).to_be_visible()
        page.route("**/api/v1/organism", lambda route: route.abort())
        process.start()
        tell(process, "cy", "while you were away")
        page.unroute("**/api/v1/organism")
        expect(page.locator("#activity li b", has_text="cy")).to_have_text(["cy → console", "console → cy"])


def test_sixty_agents_fit_with_every_name_clear_and_a_flood_stays_bounded(process, reload, visit):
    reload(four_clerks())
    names = [f"{('qa', 'response-handler', '校对')[number % 3]}-{number}" for number in range(60)]
    with visit() as page:
        expect(page.locator(".label")).to_have_count(5)
        reload([clerk(name, peers="*") for name in names])
        expect(page.locator(".label[data-look]:not(.crowded)")).to_have_count(61)
        boxes = page.eval_on_selector_all(".label", "all => all.map(one => one.getBoundingClientRect())")
        stage = page.eval_on_selector("#stage", "stage => stage.getBoundingClientRect()")
        assert [(a, b) for a, b in combinations(boxes, 2) if overlap(a, b)] == []
        assert [box for box in boxes if not inside(box, stage)] == []

        page.evaluate(WATCH_BUBBLES)
        flood = [{"to": names[number % 60], "payload": {"text": "busy"}} for number in range(500)]
        post(process, "/inject/batch", {"messages": flood})
        label(page, names[31]).click()
        expect(page.locator("#popup .peers button")).to_have_count(59)
        expect(page.locator("#activity li")).to_have_count(30)
        until(page, "seen.most >= 40")
        seen = page.evaluate("seen")
        assert seen["most"] == 40
        assert seen["mostWithWords"] <= 5


def overlap(a, b):
    return (
        a["left"] < b["right"]
        and b["left"] < a["right"]
        and a["top"] < b["bottom"]
        and b["top"] < a["bottom"]
    )


def inside(box, outer):
    starts = all(box[side] >= outer[side] for side in ("left", "top"))
    return starts and all(box[side] <= outer[side] for side in ("right", "bottom"))
