// Zooming and panning. The diagram scrolls like any other content, so touch and scroll bars work as they always do.

import { byId } from "./dom.js";

const ZOOM_STEP = 1.4, LARGEST_ZOOM = 3;
/** Below the first, names are too small to read. Above the second, a small grid looks blown up. */
const LEGIBLE_ZOOM = 0.75, COMFORTABLE_ZOOM = 1.25;
/** Below this, words are left out. */
const DISTANT_ZOOM = 0.55;

export class Viewport {
  #frame = byId("viewport");
  #picture = byId("diagram");
  #size = [1, 1];
  #zoom = 1;

  constructor() {
    const frame = this.#frame;
    byId("zoom-in").onclick = () => this.#zoomTo(this.#zoom * ZOOM_STEP);
    byId("zoom-out").onclick = () => this.#zoomTo(this.#zoom / ZOOM_STEP);
    byId("zoom-whole").onclick = () => this.#zoomTo(this.#whole);
    this.#picture.onpointermove = ({ pointerType, buttons, movementX, movementY }) => {
      if (pointerType === "mouse" && buttons === 1) frame.scrollBy(-movementX, -movementY);
    };
  }

  /** A `fresh` picture is shown whole if it can be read so, and else from its root. */
  resize(size, fresh) {
    this.#size = size;
    this.#picture.setAttribute("viewBox", `0 0 ${size.join(" ")}`);
    if (fresh) this.#zoom = this.#whole >= LEGIBLE_ZOOM ? this.#whole : 1;
    this.#scale();
    if (fresh) this.#frame.scrollTo(0, 0);
  }

  /** Bring a point into sight, at a size that can be read. */
  reveal(point) {
    if (this.#zoom < LEGIBLE_ZOOM) this.#zoomTo(1);
    this.#centre(point);
  }

  get distant() {
    return this.#zoom < DISTANT_ZOOM;
  }

  get #whole() {
    return Math.min(COMFORTABLE_ZOOM, (this.#frame.clientWidth - 1) / this.#size[0], this.#wholeHeight);
  }

  get #wholeHeight() {
    return (parseFloat(getComputedStyle(this.#frame).maxHeight) - 1) / this.#size[1];
  }

  /** A long feeder is squeezed along its length alone, or its lanes would merge into one stroke. */
  get #zoomDown() {
    return Math.max(this.#zoom, Math.min(DISTANT_ZOOM, this.#wholeHeight));
  }

  #zoomTo(zoom) {
    const { scrollLeft, scrollTop, clientWidth, clientHeight } = this.#frame;
    const middle = [(scrollLeft + clientWidth / 2) / this.#zoom, (scrollTop + clientHeight / 2) / this.#zoomDown];
    this.#zoom = Math.min(LARGEST_ZOOM, Math.max(Math.min(this.#whole, LEGIBLE_ZOOM), zoom));
    this.#scale();
    this.#centre(middle);
  }

  #scale() {
    this.#picture.setAttribute("width", Math.floor(this.#size[0] * this.#zoom));
    this.#picture.setAttribute("height", Math.floor(this.#size[1] * this.#zoomDown));
    this.#picture.classList.toggle("distant", this.distant);
  }

  #centre([x, y]) {
    const frame = this.#frame;
    frame.scrollTo(x * this.#zoom - frame.clientWidth / 2, y * this.#zoomDown - frame.clientHeight / 2);
  }
}
