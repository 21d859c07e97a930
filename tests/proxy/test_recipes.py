"""The recipes, with the flags that the manual gives, on the real programs: `make apps`."""

import asyncio
import os
import re
import shlex

import pytest

from nudge_scheduler.children import free_port
from tests.support.client import eventually
from tests.support.programs import ROOT, run, wait_for_port

PYTHON = os.environ.get("APPS_PYTHON")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not PYTHON, reason="run by `make apps`")]

GRADIO = """
import sys, gradio as gr
with gr.Blocks(analytics_enabled=False) as demo:
    count, shown = gr.State(0), gr.Markdown("clicked 0")
    gr.Button("More").click(lambda n: (n + 1, f"clicked {n + 1}"), count, [count, shown])
demo.launch(server_name="127.0.0.1", server_port=int(sys.argv[1]))
"""
STREAMLIT = """
import streamlit as st
st.session_state.n = st.session_state.get("n", 0) + st.button("More")
st.write(f"clicked {st.session_state.n}")
"""
MCP_SERVER = """
import sys
from mcp.server import MCPServer
server = MCPServer("sums")
@server.tool()
def add(a: int, b: int) -> int:
    return a + b
server.run("streamable-http", port=int(sys.argv[1]))
"""
MCP_CLIENTS = """
import asyncio, sys, contextlib, mcp
async def main():
    async with contextlib.AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(mcp.Client(sys.argv[1])) for _ in range(6)]
        print([(await c.call_tool("add", {"a": 1, "b": 2})).content[0].text for c in clients])
asyncio.run(main())
"""


@pytest.fixture
def behind_recipe(children, serve_process, tmp_path):
    async def start(title, source, *command):
        (file := tmp_path / "app.py").write_text(source)
        port = free_port()
        children(PYTHON, *(word.format(file=file, port=port) for word in command))
        await asyncio.to_thread(wait_for_port, port)
        manual = (ROOT / "docs/recipes.md").read_text()
        flags = re.search(rf"## {title}\s+```sh\nnudge serve (.*)", manual)[1]
        return await serve_process(*shlex.split(flags.replace("9000", str(port))))

    return start


async def two_visitors_count_apart(nudge, browser):
    async def click_to(count):
        def shows(n):
            return f"clicked {n}" in browser.find_element("tag name", "body").text

        await eventually(lambda: shows(count - 1), 60)
        [button] = await eventually(
            lambda: browser.find_elements("xpath", "//button[contains(., 'More')]")
        )
        button.click()
        await eventually(lambda: shows(count))

    browser.get(nudge.proxy_url)
    first = browser.current_window_handle
    await click_to(1)
    await click_to(2)
    browser.switch_to.new_window("window")
    browser.get(nudge.proxy_url)
    await click_to(1)
    browser.switch_to.window(first)
    await click_to(3)
    return await nudge.status_becomes(lambda status: not status["running"])


async def test_gradio(behind_recipe, browser):
    nudge = await behind_recipe("Gradio", GRADIO, "{file}", "{port}")
    assert (await two_visitors_count_apart(nudge, browser))["bypassed"]["requests"] >= 2


async def test_streamlit(behind_recipe, browser):
    flags = "--server.address=127.0.0.1 --server.port={port} --server.headless=true"
    command = f"-m streamlit run {{file}} {flags} --browser.gatherUsageStats=false"
    nudge = await behind_recipe("Streamlit", STREAMLIT, *command.split())
    assert (await two_visitors_count_apart(nudge, browser))["bypassed"]["websockets"] == 2


async def test_mcp(behind_recipe):
    nudge = await behind_recipe("An MCP server", MCP_SERVER, "{file}", "{port}")
    result = await asyncio.to_thread(run, PYTHON, "-c", MCP_CLIENTS, f"{nudge.proxy_url}/mcp")
    assert result.stdout == f"{['3'] * 6}\n", result.stderr
