// A reload arrives without the token. If this tab has one, go back in with it, once.

import { dropToken, keptToken, tokenInAddress } from "./token.js";

if (tokenInAddress !== null) {
  dropToken();
} else if (keptToken()) {
  location.replace(`/?${new URLSearchParams({ token: keptToken() })}${location.hash}`);
}
