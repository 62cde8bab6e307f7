/** RFC 8446 section 6. */
export enum Alert {
  UnexpectedMessage = 10,
  HandshakeFailure = 40,
  BadCertificate = 42,
  UnsupportedCertificate = 43,
  CertificateRevoked = 44,
  CertificateExpired = 45,
  CertificateUnknown = 46,
  IllegalParameter = 47,
  UnknownCa = 48,
  AccessDenied = 49,
  DecodeError = 50,
  DecryptError = 51,
  ProtocolVersion = 70,
  InsufficientSecurity = 71,
  InternalError = 80,
  MissingExtension = 109,
  UnsupportedExtension = 110,
  UnrecognizedName = 112,
  UnknownPskIdentity = 115,
  CertificateRequired = 116,
  NoApplicationProtocol = 120,
}

const AUTHENTICATION_ALERTS: ReadonlySet<number> = new Set([
  Alert.BadCertificate,
  Alert.UnsupportedCertificate,
  Alert.CertificateRevoked,
  Alert.CertificateExpired,
  Alert.CertificateUnknown,
  Alert.UnknownCa,
  Alert.AccessDenied,
  Alert.DecryptError,
  Alert.UnknownPskIdentity,
  Alert.CertificateRequired,
]);

/** The name as the RFC spells it, such as "unknown_ca". */
export function alertName(alert: number): string {
  return Alert[alert]?.replace(/\B[A-Z]/g, "_$&").toLowerCase() ?? `alert ${alert}`;
}

/** Does the alert say that one side did not accept who the other is? */
export function isAuthenticationAlert(alert: number | undefined): boolean {
  return alert !== undefined && AUTHENTICATION_ALERTS.has(alert);
}
