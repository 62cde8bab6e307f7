// What the addon's parts share: reading checked arguments, and exporting a function.
//
// A wrong argument throws a TypeError or RangeError. A failed system call returns -errno.
#pragma once
#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MAX_ARGUMENTS = 8 };

typedef struct {
  void *data;
  size_t count;
  napi_typedarray_type type;
} lent_t;
#define NO_ARRAY ((lent_t){.type = (napi_typedarray_type)-1})

// Reading a bad argument throws, clears `ok` and yields zero. Check `ok` once, after reading them all.
typedef struct {
  napi_env env;
  napi_value *argv;
  // In a quick call these take the place of `argv`. NaN stands for the array that was lent in that place.
  double *words;
  const lent_t *arrays;
  bool ok;
} call_t;

typedef struct {
  uint8_t *data;
  size_t length;
} bytes_t;

int32_t int_argument(call_t *call, int index);
double number_argument(call_t *call, int index);
bytes_t bytes_argument(call_t *call, int index);
// The elements of a typed array of exactly that type; `count` receives how many there are.
void *array_argument(call_t *call, int index, napi_typedarray_type type, size_t *count);
// NO_ARRAY if the argument is none.
lent_t any_array_argument(call_t *call, int index);
// A string that fits `size` with its terminator.
void string_argument(call_t *call, int index, char *into, size_t size);

// Throws a RangeError with `message` unless `condition` holds. Returns `call->ok`.
bool require(call_t *call, bool condition, const char *message);

napi_value number_result(call_t *call, double value);
static inline napi_value system_result(call_t *call, long value) {
  return number_result(call, value < 0 ? -errno : value);
}

typedef struct export {
  const char *name;
  napi_value (*function)(call_t * call);
  bool quick;
  struct export *next;
}
export_t;

void add_export(export_t *entry);

// EXPORT(name) { ... } defines the addon's function `name`, whose body sees `call`.
#define EXPORT(name) EXPORT_AS(name, false)
// For a function that is called often, takes numbers and typed arrays, returns a 32-bit integer or nothing,
// and calls no JavaScript. See quick.c.
#define EXPORT_QUICK(name) EXPORT_AS(name, true)
#define EXPORT_AS(name, quick)                                   \
  static napi_value name##_body(call_t *call);                   \
  __attribute__((constructor)) static void name##_export(void) { \
    static export_t entry = {#name, name##_body, quick, NULL};   \
    add_export(&entry);                                          \
  }                                                              \
  static napi_value name##_body(call_t *call)
