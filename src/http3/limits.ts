// Our own limits. They are fixed, so those that a client remembers for 0-RTT always hold (RFC 9114 section 7.2.4.2).
import type { Settings } from "../quic/settings.js";

/** Each field counts as its name, its value and 32 bytes. The encoded section has the same limit. */
export const MAX_FIELD_SECTION = 64 * 1024;
/** Of the dynamic table, in each direction. */
export const TABLE_CAPACITY = 16 * 1024;
export const MAX_BLOCKED_STREAMS = 100;
/** A SETTINGS or PRIORITY_UPDATE frame. */
export const MAX_CONTROL_FRAME = 4096;
/** What may wait to be sent on one of our unidirectional streams while the peer withholds credit. */
export const MAX_CONTROL_BACKLOG = 64 * 1024;
/** Before one final response. */
export const MAX_INFORMATIONAL = 32;
/** Requests on one connection that the client cancels or spoils, and so makes us work for nothing. */
export const RESETS_PER_SECOND = 200;
export const RESET_BURST = 2000;

export const MAX_REQUESTS = 256;
/** For the QUIC connection, before its handshake. */
export const TRANSPORT_LIMITS: Partial<Settings> = { maxStreamsBidi: MAX_REQUESTS, maxStreamsUni: 16 };
