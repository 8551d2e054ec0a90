// The access token and its dialog. The token travels in a header, never in a URL.

const KEY = "mdm-token";
const dialog = document.querySelector("#token-dialog");
const field = dialog.querySelector("input");

let token = stored((storage) => storage.getItem(KEY)) ?? "";
let asked = false;

export const credentials = () => (token ? { Authorization: `Bearer ${token}` } : {});

/** Open the dialog after a refusal: once per token, so that polling does not keep reopening it. */
export function askForToken() {
  if (asked) return;
  asked = true;
  open(token ? "The service did not accept this token." : "This service needs a token.");
}

export function setUpToken(onChange) {
  document.querySelector("#token-button").addEventListener("click", () => {
    open(token ? "A token is in use." : "Needed only if the service was started with tokens.");
  });
  dialog.addEventListener("close", () => {
    const entered = field.value.trim();
    field.value = "";
    if (!dialog.returnValue) return;
    token = dialog.returnValue === "use" ? entered || token : "";
    asked = false;
    stored((storage) => storage.setItem(KEY, token));
    onChange();
  });
}

function open(reason) {
  dialog.querySelector("[role=status]").textContent = reason;
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
}

/** A browser may forbid storage; the token then lasts until the page is reloaded. */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}
