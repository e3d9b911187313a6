// Talks to the controller. Addresses are relative, so the page also works under a proxy's prefix.

const TOKEN = "flowsampler-token";
const PATIENCE_MS = 10_000;
const CSV_PATIENCE_MS = 120_000;

export class Locked extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

function request(address, patience) {
  return fetch(address, {
    cache: "no-store",
    headers: hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {},
    signal: AbortSignal.timeout(patience),
  });
}

async function ask(route, query, patience) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== ""));
  const answer = await request(`api/v1/${route}?${given}`, patience);
  if (answer.status === 401) throw new Locked("The controller asks for a token");
  if (!answer.ok) throw new Error(`It answered ${route} with status ${answer.status}`);
  return answer;
}

export const get = async (route, query = {}) => (await ask(route, query, PATIENCE_MS)).json();

export const epochsRun = async () => (await request("healthz", PATIENCE_MS)).ok;

/** A plain link could not carry the token, so the file is fetched and then handed over. */
export async function downloadMatrix(query) {
  const answer = await ask("matrix", { ...query, format: "csv" }, CSV_PATIENCE_MS);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await answer.blob());
  link.download = `matrix-by-${query.by}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), CSV_PATIENCE_MS);
}
