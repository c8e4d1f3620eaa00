// Keeps Tiledesk on this machine: it listens everywhere, and calls its maker's services unasked.
const dns = require("dns");
const Module = require("module");
const net = require("net");

const LOOPBACK = "127.0.0.1";
// Tests take higher ports. The lower ones are Tiledesk's defaults, where someone's own Redis may listen.
const LOWEST_PORT = 15000;
const refusal = (what, code) => Object.assign(new Error(`${what} is refused under test`), { code });

// sharp needs a binary that its install script would fetch, and only makes thumbnails.
const load = Module._load;
Module._load = function (name, ...rest) {
  return name === "sharp" ? () => ({}) : load.call(this, name, ...rest);
};

const listen = net.Server.prototype.listen;
net.Server.prototype.listen = function (where, ...rest) {
  return listen.call(this, where?.port ?? where, LOOPBACK, ...rest.filter((x) => typeof x === "function"));
};

const connect = net.Socket.prototype.connect;
net.Socket.prototype.connect = function (...args) {
  const [{ host, port, path }] = Array.isArray(args[0]) ? args[0] : net._normalizeArgs(args);
  if (!path && host === LOOPBACK && port >= LOWEST_PORT) return connect.apply(this, args);
  this.connecting = true; // so that early writes wait for the error
  setImmediate(() => this.destroy(refusal(path || `${host}:${port}`, "ECONNREFUSED")));
  return this;
};

const lookup = dns.lookup;
for (const api of [dns, dns.Resolver.prototype, dns.promises, dns.promises.Resolver.prototype]) {
  for (const name of Object.getOwnPropertyNames(api).filter((x) => /^(lookup|resolve|reverse)/.test(x))) {
    api[name] = (host, ...rest) => {
      const done = rest.at(-1);
      if (typeof done !== "function") return Promise.reject(refusal(host, "ENOTFOUND"));
      if (name === "lookup" && host === LOOPBACK) return lookup(host, ...rest);
      setImmediate(done, refusal(host, "ENOTFOUND"));
    };
  }
}
