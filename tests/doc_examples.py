"""Running the commands of a page of the manual, and comparing or rewriting the output it shows.

The `sh` and `python` blocks run in order, in one folder. The block that follows the words
"Save this as `NAME`" becomes that file. Above each `text` block, a comment says whose output it
is. The words in backquotes pick the latest command above the block that holds them:

    <!-- output of `hsfem solve` -->
    <!-- output of `python`, the first 6 -->
    <!-- log and output of `hsfem run`, lines matching `^(forcing|corner) ` -->
"""

import argparse
import re
import shlex
import sys
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from support import HSFEM, ROOT, run

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
RUNNABLE = [page for page in PAGES if re.match("README|tutorial|groundwater|heat|commands", page)]
# Results differ between machines and rank counts only by rounding, which a figure can amplify.
TOLERANCE = 2e-3
# The moments square the conditioning, so an error below this is itself rounding.
_NOISE = Decimal("1e-7")

_BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```", re.M | re.S)
_SAVED = re.compile(r"Save this as\s+`(\S+)`.*?^```\w+\n(.*?)^```", re.M | re.S)
_COMMENT = re.compile(
    r"(log and )?output of `([^`]+)`(?:, lines matching `([^`]+)`)?(?:, the first (\d+))?"
)
# Digits within a name, as in layout-3, are text.
_NUMBER = re.compile(r"((?<![\w.-])[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_TIME_OR_MEMORY = re.compile(r"\b\d[\d.e+-]* (ms|s|min|h|[kMGT]B)\b|(?<=seconds) +[\d.e+-]+")
# These install, test or prepare a shell, as whoever runs this file has done.
_SKIPPED = ("source", "scripts/install", "scripts/test")
# For builds below a page's last `text` block, which need only run.
_SMALL = ["--set", "samples.count=48", "--set", "basis.size=3", "--set", "basis.probe_count=7"]


@dataclass(frozen=True)
class Output:
    span: tuple[int, int]  # of `shown` in the page
    shown: str
    printed: str


def blocks(page, language):
    return [m[3] for m in _BLOCK.finditer(PAGES[page].read_text()) if m[2] == language]


def save_files(text, folder):
    """Write the files that a page tells its reader to save."""
    for name, content in _SAVED.findall(text):
        (folder / name).write_text(content)


def run_page(text, folder, parallel=True):
    """Run a page's commands, and return an `Output` for each `text` block.

    Without `parallel` they run on one rank, which gives the same results in less CPU time.
    """
    save_files(text, folder)
    history, outputs = [], []
    for block in _BLOCK.finditer(text):
        comment, language, body = block.groups()
        if language == "sh":
            for words in _commands(body):
                if words[0] == "cd":
                    folder /= words[1]
                    continue
                small = block.start() > text.rfind("```text")
                history.append((" ".join(words), _execute(words, folder, parallel, small)))
        elif language == "python":
            history.append(("python", run([sys.executable, "-c", body], cwd=folder)))
        elif language == "text":
            outputs.append(Output(block.span(3), body, _excerpt(comment, history)))
    assert history, "the page has no command"
    return outputs


def _commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line.replace(" >", " > "), comments=True)
        if words and words[0] not in _SKIPPED:
            yield words


def _execute(words, folder, parallel, small):
    if words == ["scripts/demo"]:
        # The script would install first. Its last line says what it then runs.
        last = (ROOT / words[0]).read_text().splitlines()[-1].split()
        return run([sys.executable, ROOT / last[-1]], int(last[2]), cwd=folder, timeout=600)
    ranks, words = (int(words[2]), words[3:]) if words[0] == "mpiexec" else (None, words)
    words, target = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
    assert words[0] == "hsfem", words
    if small and words[1] in ("run", "build", "direct", "sensitivity"):
        words[2:2] = _SMALL
    done = run([*HSFEM, *words[1:]], ranks if parallel else None, cwd=folder, timeout=600)
    if target:
        (folder / target).write_text(done.stdout)
    if "-o" in words:
        assert (folder / words[words.index("-o") + 1]).exists()
    return done


def _excerpt(comment, history):
    asked = _COMMENT.fullmatch(comment or "")
    assert asked, "a text block needs a comment above it: <!-- output of `hsfem ...` -->"
    with_log, command, pattern, count = asked.groups()
    runs = [done for line, done in history if command in line]
    assert runs, f"no command above the block holds {command!r}"
    text = runs[-1].stderr + runs[-1].stdout if with_log else runs[-1].stdout
    lines = [line for line in text.splitlines(keepends=True) if re.search(pattern or "", line)]
    assert lines, f"nothing is left of the {comment}"
    return "".join(lines[: count and int(count)])


def agrees(shown, printed):
    """Whether words are equal and numbers close. Spacing, times and memory do not count."""

    def pieces(text):
        words = _TIME_OR_MEMORY.sub("", text).replace("<1e-10", "0").split()
        return _NUMBER.split(" ".join(words))

    ours, theirs = pieces(shown), pieces(printed)
    return ours[::2] == theirs[::2] and all(map(close, ours[1::2], theirs[1::2]))


def close(shown, printed):
    """Within TOLERANCE, or a step of the last decimal, which rounding can always tip."""
    first, second = Decimal(shown), Decimal(printed)
    last = min(first.as_tuple().exponent, second.as_tuple().exponent)
    step = Decimal(10) ** last if last < 0 else 0
    return abs(first - second) <= max(step, _NOISE, Decimal(TOLERANCE) * abs(second))


def refreshed(text, outputs):
    for output in reversed(outputs):
        start, end = output.span
        text = text[:start] + output.printed + text[end:]
    return text


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/refresh-docs",
        description="Rewrite the manual's output blocks from real runs.",
    )
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"of {', '.join(RUNNABLE)}")
    pages = [Path(page).name for page in parser.parse_args().pages]
    if unknown := set(pages) - set(RUNNABLE):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(RUNNABLE)}")
    for page in pages or [page for page in RUNNABLE if blocks(page, "text")]:
        text = PAGES[page].read_text()
        with tempfile.TemporaryDirectory() as folder:
            outputs = run_page(text, Path(folder))
        if PAGES[page].read_text() != text:
            sys.exit(f"{page} was edited while its commands ran; run this again")
        PAGES[page].write_text(refreshed(text, outputs))
        changed = sum(not agrees(output.shown, output.printed) for output in outputs)
        print(f"{page}: {changed} of {len(outputs)} blocks were out of date", flush=True)


if __name__ == "__main__":
    main()
