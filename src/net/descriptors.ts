// The descriptors that the addon opens, of which Node knows nothing.
import { loadAddon } from "../addon/load.js";

const addon = loadAddon<{ descriptorOwn(fd: number): void; descriptorClose(fd: number): number }>();

/** Has an open descriptor closed when this thread ends, unless `closeDescriptor` has closed it. */
export const ownDescriptor: (fd: number) => void = addon.descriptorOwn;

/** In a worker thread, Node's `closeSync` warns of a descriptor that it did not open. */
export const closeDescriptor: (fd: number) => void = addon.descriptorClose;
