/** `warn` costs speed or a feature. `fail` stops quicify from working, or from being safe. */
export type Finding =
  | { readonly status: "ok"; readonly says: string }
  | { readonly status: "warn" | "fail"; readonly says: string; readonly mend: string };

/** By the name that the report shows. */
export type Checks = Readonly<Record<string, () => Finding | Finding[] | Promise<Finding | Finding[]>>>;

export const ok = (says: string): Finding => ({ status: "ok", says });
export const warn = (says: string, mend: string): Finding => ({ status: "warn", says, mend });
export const fail = (says: string, mend: string): Finding => ({ status: "fail", says, mend });
