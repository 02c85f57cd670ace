// Requests to the service. Paths are relative, so that the page works under a proxy's prefix.

const TOKEN_KEY = "stream-valuer-token";

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (text) => sessionStorage.setItem(TOKEN_KEY, text),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

/** A request that failed. `status` is 0 if there was no answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function get(path, parameters = {}, signal = undefined) {
  return request(path, parameters, signal, (response) => response.json());
}

/** Fetch a file and then save it, since a plain link cannot carry the token. */
export async function download(path, parameters, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await request(path, parameters, null, (body) => body.blob()));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** The address of one document under `route`. */
export function pathOf(route, id) {
  if (id === "." || id === "..") {
    throw new ApiError(404, `A browser cannot ask for the id “${id}”. Find it in the CSV file.`);
  }
  return `${route}/${encodeURIComponent(id)}`;
}

async function request(path, parameters, signal, read) {
  const given = Object.entries(parameters).filter(([, value]) => value !== "");
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  let response;
  try {
    response = await fetch(`${path}?${new URLSearchParams(given)}`, {
      headers,
      signal,
      cache: "no-store",
    });
    if (response.ok) return await read(response);
  } catch {
    throw new ApiError(0, "The service does not answer.");
  }
  const { detail } = await response.json().catch(() => ({}));
  throw new ApiError(response.status, detail ?? `The service answered ${response.status}.`);
}
