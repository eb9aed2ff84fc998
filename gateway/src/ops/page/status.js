// Draws /api/v1/status every second. Text enters the page as text nodes only, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const words = (label) => label.replaceAll("_", " ");
const clock = (time) => new Date(time).toLocaleTimeString();
const who = (user) => (user ? user.name ?? user.id : "");

function element(name, children, className = "") {
  const made = document.createElement(name);
  made.className = className;
  made.append(...[children].flat());
  return made;
}

const tag = (text, look = "") => element("span", text, `tag ${look}`);
const urgency = (call) => (call.urgency === "normal" ? "normal" : tag(words(call.urgency), "bad"));

function fill(id, items, cells) {
  const rows = items.map((item) => element("tr", cells(item).map((cell) => element("td", cell))));
  byId(id).replaceChildren(...(rows.length ? rows : [element("tr", element("td", "None"))]));
}

function participant(user) {
  const made = tag(user.state === "joined" ? who(user) : `${who(user)} (${user.state})`);
  made.title = user.id;
  return made;
}

function lease({ talkgroup, call }) {
  return call === null ? tag(talkgroup) : tag(`${talkgroup}: call ${call}`, "busy");
}

function address({ address, up }) {
  return up === null ? tag(address) : tag(`${address} ${up ? "up" : "down"}`, up ? "good" : "bad");
}

function draw(status) {
  document.title = `iwf ${status.domain}`;
  byId("domain").textContent = status.domain;
  const urgent = status.calls.filter((call) => call.urgency !== "normal");
  byId("emergencies").hidden = urgent.length === 0;
  byId("emergencies").textContent = urgent
    .map((call) => `${words(call.urgency).toUpperCase()} in call ${call.id}, started by ${who(call.initiator)}`)
    .join("; ");
  fill("calls", status.calls, (call) => [
    call.id, clock(call.started), urgency(call), call.host, who(call.initiator),
    call.talker ? tag(who(call.talker), "good") : "", call.participants.map(participant),
  ]);
  fill("links", status.links, (link) => [
    link.name, link.kind, link.up ? tag("up", "good") : tag("down", "bad"), link.pool.map(lease),
  ]);
  fill("peers", status.peers, (peer) => [
    peer.domain, peer.transport, peer.addresses.length ? peer.addresses.map(address) : tag("not resolved", "bad"),
  ]);
  fill("recent", status.recent_calls, (call) => [
    call.id, clock(call.ended), `${Math.round((new Date(call.ended) - new Date(call.started)) / 1000)} s`,
    urgency(call), who(call.initiator), call.joined.length,
    call.refusal ? tag(`refused: ${words(call.refusal)}`, "bad") : words(call.reason),
  ]);
}

function showState(text, live) {
  byId("state").textContent = text;
  byId("state").className = `tag ${text === "ready" ? "good" : "bad"}`;
  document.querySelector("main").classList.toggle("stale", !live);
}

async function refresh() {
  try {
    const token = sessionStorage.getItem("token");
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch("api/v1/status", { headers, signal: AbortSignal.timeout(5000) });
    byId("login").hidden = response.status !== 401;
    if (response.ok) {
      const status = await response.json();
      draw(status);
      showState(status.draining ? "draining" : "ready", true);
    } else {
      showState(response.status === 401 ? "needs the token" : `error ${response.status}`, false);
    }
  } catch {
    showState("no connection", false);
  }
  setTimeout(refresh, 1000);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
});
refresh();
