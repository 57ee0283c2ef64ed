// What the page knows of the system, and how far that can be trusted just now.

import { feed, get, now } from "./api.js";
import { Picture } from "./picture.js";

export class Live {
  /** The last frame from the server (console/web.py). */
  frame = {};
  /** Whether this page has lost the console's server, and whether its token is the reason. */
  lost = false;
  locked = false;

  constructor(settings, onChange) {
    this.settings = settings;
    this.picture = new Picture(settings.trail_points);
    const changed = () => {
      this.picture.judge(now(), this.cutOff);
      onChange();
    };
    const take = (frame) => {
      this.picture.apply(frame.picture);
      Object.assign(this, { frame, lost: false, locked: false });
      changed();
    };
    const lose = () => {
      this.lost = true;
      changed();
      // A page is not told why a WebSocket failed.
      get("settings").catch((error) => (this.locked = error.status === 401));
    };
    feed("live", {}, take, lose);
    setInterval(() => this.lost && changed(), 1000); // ages go on growing
  }

  get cutOff() {
    return this.lost || Boolean(this.frame.lms_problem);
  }

  get gatewayLost() {
    return this.lost || Boolean(this.frame.gateway_problem);
  }

  /** The last that the gateway said, if it ever has. */
  get status() {
    return this.frame.status ?? null;
  }

  get partnerNames() {
    return this.status?.partners.map((link) => link.name) ?? [];
  }

  get certificates() {
    const own = { name: "the console's cert", expire_time: this.settings.certificate_expire_time };
    return [...(this.status?.certificates ?? []), own];
  }
}
