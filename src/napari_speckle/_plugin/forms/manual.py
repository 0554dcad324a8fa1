"""The manual, which is installed with the plugin, in a window of its own."""

import re
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices, QImage, QTextCursor, QTextDocument
from qtpy.QtWidgets import QTextBrowser, QVBoxLayout, QWidget

from ..._base import SpeckleError
from .fields import Choice

FIRST_PAGE, INDEX = "tutorial.md", "index.rst"
SIZE_PX = (860, 640)
PICTURE_PX = 800


def manual_folder() -> Path:
    """The folder of the pages: in the checkout that this code is in, or else the installed one."""
    checkout = Path(__file__).parents[4]
    pages = [checkout / "docs" / FIRST_PAGE] if (checkout / "src/napari_speckle").is_dir() else []
    try:
        installed = files("napari-speckle") or []
    except PackageNotFoundError:
        installed = []
    pages += [Path(str(file.locate())) for file in installed if file.name == FIRST_PAGE]
    for page in pages:
        if page.is_file():
            return page.resolve().parent
    raise SpeckleError("The manual was not installed. It is the folder docs of the source code.")


def table_of_contents(folder: Path) -> dict[str, str]:
    """Each page's file name by its label, "group: title", in the order of the site's index."""
    index, pages = (folder / INDEX).read_text(encoding="utf-8"), {}
    for group, *lines in (part.splitlines() for part in index.split(":caption: ")[1:]):
        for name in (f"{line.strip()}.md" for line in lines if re.fullmatch(r" +[\w-]+", line)):
            title = _title(folder / name)
            pages[title if title == group else f"{group}: {title}"] = name
    return pages


class _Pages(QTextBrowser):
    """Shrinks pictures to the window's width."""

    def loadResource(self, kind: int, name: Any) -> Any:
        picture = QImage(self.document().baseUrl().resolved(name).toLocalFile())
        if picture.width() <= PICTURE_PX:
            return picture
        return picture.scaledToWidth(PICTURE_PX, Qt.TransformationMode.SmoothTransformation)


class Manual(QWidget):
    """A list of the pages, and the chosen one."""

    def __init__(self, parent: QWidget) -> None:
        self._folder = manual_folder()
        super().__init__(parent, Qt.WindowType.Window)
        self.setWindowTitle("Speckle super-resolution: manual")
        self.resize(*SIZE_PX)
        self.contents = Choice(table_of_contents(self._folder))
        self.contents.tooltip = "The pages of the manual."
        self.contents.changed.connect(self._show)
        self.text = _Pages()
        # Qt's links are dark blue, and the pictures are drawn for white paper.
        self.text.setStyleSheet("QTextBrowser { background: white; color: black; }")
        self.text.setOpenLinks(False)
        self.text.anchorClicked.connect(self._follow_link)
        layout = QVBoxLayout(self)
        layout.addWidget(self.contents.native)
        layout.addWidget(self.text)

    def open_page(self, name: str, heading: str = "") -> None:
        """Show the file `name`, at a `heading` spelt as in a link: lower case, with hyphens."""
        with self.contents.changed.blocked():
            self.contents.set_value(name)
        self._show(name)
        self.show()
        self.raise_()
        block = self.text.document().begin()
        while heading and block.isValid():
            words = re.sub(r"[^\w -]", "", block.text().lower()).replace(" ", "-")
            if block.blockFormat().headingLevel() and words == heading:
                self.text.moveCursor(QTextCursor.MoveOperation.End)  # so that it lands at the top
                self.text.setTextCursor(QTextCursor(block))
                break
            block = block.next()

    def _show(self, name: str) -> None:
        page, document = self._folder / name, self.text.document()
        document.setBaseUrl(QUrl.fromLocalFile(str(page)))
        features = QTextDocument.MarkdownFeature
        document.setMarkdown(page.read_text(encoding="utf-8"), features.MarkdownDialectGitHub)
        self.text.moveCursor(QTextCursor.MoveOperation.Start)

    def _follow_link(self, link: QUrl) -> None:
        target = self.text.document().baseUrl().resolved(link)
        if target.isLocalFile() and target.fileName() in self.contents.choices:
            self.open_page(target.fileName(), target.fragment())
        else:
            QDesktopServices.openUrl(target)


def _title(page: Path) -> str:
    return page.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
