// The button that switches between the system's theme, light and dark.

const THEMES = ["auto", "light", "dark"];
const STORAGE_KEY = "slotmesh-theme";

/** @param {HTMLElement} button */
export function offerThemes(button) {
  let index = Math.max(0, THEMES.indexOf(storage()?.getItem(STORAGE_KEY) ?? ""));
  const apply = () => {
    document.documentElement.dataset.theme = THEMES[index];
    button.textContent = `Theme: ${THEMES[index]}`;
  };
  button.addEventListener("click", () => {
    index = (index + 1) % THEMES.length;
    apply();
    storage()?.setItem(STORAGE_KEY, THEMES[index]);
  });
  apply();
}

/** @returns {Storage | undefined} Nothing if the browser forbids it. */
function storage() {
  try {
    return localStorage;
  } catch {
    return undefined;
  }
}
