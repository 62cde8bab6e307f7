/** A measurement could not be made. The message is for the user, and says why. */
export class LabError extends Error {}
