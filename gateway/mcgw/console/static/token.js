// The token lives in this tab's session storage, and is taken out of the address bar at once.

const KEY = "mcgw-token";

export const tokenInAddress = new URLSearchParams(location.search).get("token");

export const keptToken = () => sessionStorage.getItem(KEY);

export function keepToken() {
  sessionStorage.setItem(KEY, tokenInAddress);
  history.replaceState(null, "", `/${location.hash}`);
}

export function dropToken() {
  sessionStorage.removeItem(KEY);
}
