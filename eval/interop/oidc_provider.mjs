// The npm package oidc-provider, with its development sign-in pages and JWT access tokens.
import { generateKeyPairSync } from "node:crypto";
import { createRequire } from "node:module";

const { Provider } = createRequire(`${process.env.OIDC_PROVIDER_HOME}/`)("oidc-provider");
const { issuer, client, audience, tokensHaveSid } = JSON.parse(process.argv[2]);
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(issuer, {
  clients: [client],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  features: {
    backchannelLogout: { enabled: true },
    resourceIndicators: {
      defaultResource: () => `urn:${audience}`,
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({ audience, scope: "", accessTokenFormat: "jwt" }),
    },
  },
  extraTokenClaims: (_, token) => (tokensHaveSid ? { sid: token.sid } : undefined),
  // Its default dispatcher refuses private addresses, and streamcut's is on loopback.
  fetch: (url, options) =>
    fetch(url, String(url) === client.backchannel_logout_uri ? { ...options, dispatcher: undefined } : options),
});

const { hostname, port } = new URL(issuer);
provider.on("backchannel.error", (_, error) => console.error(error));
provider.listen(port, hostname);
