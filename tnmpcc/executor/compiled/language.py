"""Python that writes LLVM code. A kernel is a function that runs once, on values that stand for the machine's.

Python's own `for` and `if` act while the code is written, so they unroll and specialize. `loop`, `as_long_as` and
`either` act when it runs:

>>> def add_up(numbers, count):
...     total = Variable(constant(0))
...     for n in loop(count):
...         total.value += numbers[n]
...     numbers[0] = total.value
>>> numbers = np.arange(5)
>>> Program({add_up: [pointer_to(INT), INT]}).callable(add_up)(numbers.ctypes.data, 5)
>>> int(numbers[0])
10
"""

from __future__ import annotations

import ctypes
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partialmethod
from typing import Any, NamedTuple

import numpy as np


class Type(NamedTuple):
    name: str
    """LLVM's, of one lane."""
    lanes: int = 1
    target: Type | None = None
    """What a pointer points to."""

    def __str__(self) -> str:
        return self.name if self.lanes == 1 else f"<{self.lanes} x {self.name}>"

    def times(self, lanes: int) -> Type:
        return self._replace(lanes=lanes)


INT, TRUTH, DOUBLE = Type("i64"), Type("i1"), Type("double")
TYPES = {np.dtype(x): Type(name) for x, name in [("i8", "i64"), ("i4", "i32"), ("f4", "float"), ("f8", "double")]}


def pointer_to(target: Type) -> Type:
    return Type("ptr", target=target)


class _Function(threading.local):
    """The one that this thread is writing."""

    def begin(self) -> None:
        self.entry, self.lines, self.names = list[str](), list[str](), (f"v{n}" for n in itertools.count())


_function = _Function()


def emit(text: str, kind: Type | None = None) -> Any:
    """One instruction. With a type, it gives a value."""
    name = f"%{next(_function.names)}"
    _function.lines.append(f"{name} = {text}" if kind else text)
    return kind and Value(kind, name)


class Value:
    """A number, a vector or a pointer. Pointers are indexed, and moved with +, as in C."""

    def __init__(self, kind: Type, name: str):
        self.kind, self.name = kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def _apply(self, on_integers: str, on_reals: str, other: Any) -> Value:
        operation = on_integers if self.kind.name.startswith("i") else on_reals
        kind = TRUTH.times(self.kind.lanes) if "cmp" in operation else self.kind
        return emit(f"{operation} {self}, {constant(other, self.kind).name}", kind)

    def __add__(self, other: Any) -> Value:
        if self.kind.target:
            return emit(f"getelementptr {self.kind.target}, {self}, {constant(other)}", self.kind)
        return self._apply("add", "fadd contract", other)

    __sub__ = partialmethod(_apply, "sub", "fsub contract")
    __mul__ = partialmethod(_apply, "mul", "fmul contract")
    __truediv__ = partialmethod(_apply, "", "fdiv")
    __floordiv__ = partialmethod(_apply, "udiv", "")
    __mod__ = partialmethod(_apply, "urem", "")
    __and__ = partialmethod(_apply, "and", "")
    __or__ = partialmethod(_apply, "or", "")
    __lt__ = partialmethod(_apply, "icmp slt", "fcmp olt")
    __gt__ = partialmethod(_apply, "icmp sgt", "fcmp ogt")
    equals = partialmethod(_apply, "icmp eq", "fcmp oeq")

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the kernel runs: use either() in place of if")

    def __getitem__(self, position: Any) -> Value:
        return self.load(position)

    def __setitem__(self, position: Any, value: Any) -> None:
        """A vector fills so many entries."""
        emit(f"store {constant(value, self.kind.target)}, {self + position}, align 1")

    def load(self, position: Any, lanes: int = 1) -> Value:
        assert self.kind.target
        kind = self.kind.target.times(lanes)
        return emit(f"load {kind}, {self + position}, align 1", kind)

    def converted(self, instruction: str, kind: Type) -> Value:
        return emit(f"{instruction} {self} to {kind}", kind)

    def in_precision(self, real: Type) -> Value:
        if real.name == self.kind.name:
            return self
        return self.converted("fpext" if real == DOUBLE else "fptrunc", real.times(self.kind.lanes))

    def spread(self, lanes: int) -> Value:
        """The vector that has this number in every lane."""
        kind = self.kind.times(lanes)
        first = emit(f"insertelement {kind} poison, {self}, i32 0", kind)
        return emit(f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer", kind)

    def lane(self, number: int) -> Value:
        return emit(f"extractelement {self}, i32 {number}", self.kind.times(1))

    def all(self) -> Value:
        return self.converted("bitcast", Type(f"i{self.kind.lanes}")).equals(-1)


def constant(number: Any, kind: Type | None = INT) -> Value:
    """A value stays as it is."""
    assert kind
    return number if isinstance(number, Value) else Value(kind, str(number) if number else "zeroinitializer")


def vector_of(entries: Sequence[Any]) -> Value:
    vector = Value(constant(entries[0]).kind.times(len(entries)), "poison")
    for lane, entry in enumerate(entries):
        vector = emit(f"insertelement {vector}, {constant(entry)}, i32 {lane}", vector.kind)
    return vector


def shuffled(first: Value, second: Value, lanes: Sequence[int]) -> Value:
    """These lanes of two vectors, whose numbers go on from the first to the second."""
    mask = ", ".join(f"i32 {lane}" for lane in lanes)
    return emit(f"shufflevector {first}, {second}, <{len(lanes)} x i32> <{mask}>", first.kind.times(len(lanes)))


def joined(vectors: Sequence[Value]) -> Value:
    """Their number is a power of two."""
    if not (half := len(vectors) // 2):
        return vectors[0]
    return shuffled(joined(vectors[:half]), joined(vectors[half:]), range(len(vectors) * vectors[0].kind.lanes))


def transposed(vectors: Sequence[Value]) -> list[Value]:
    """Of a square with these rows. Each round swaps the blocks beside the diagonal, and halves their size."""
    rows, lanes = list(vectors), len(vectors)
    for size in (lanes >> n for n in range(1, lanes.bit_length())):
        upper = [lanes + n - size if n & size else n for n in range(lanes)]
        for first in (n for n in range(lanes) if not n & size):
            pair = rows[first], rows[first + size]
            for shift in 0, size:
                rows[first + shift] = shuffled(*pair, [n + shift for n in upper])
    return rows


def choose(condition: Value, first: Any, second: Any) -> Value:
    kind = constant(first).kind
    return emit(f"select {condition}, {constant(first)}, {constant(second, kind)}", kind)


def smaller(first: Value, second: Any) -> Value:
    return choose(first < second, first, second)


def call(function: Any, *arguments: Any) -> None:
    """Of an address, or of a function in the same program."""
    name = function.converted("inttoptr", Type("ptr")).name if isinstance(function, Value) else f"@{function.__name__}"
    emit(f"call void {name}({', '.join(str(constant(x)) for x in arguments)})")


def prefetch(place: Value) -> None:
    """A hint, which is harmless at any address."""
    emit(f"call void @llvm.prefetch.p0({place}, i32 0, i32 2, i32 1)")


def on_stack(kind: Type, count: int = 1) -> Value:
    name = f"%{next(_function.names)}"
    _function.entry.append(f"{name} = alloca {kind}, i32 {count}, align 64")
    return Value(pointer_to(kind), name)


class Variable:
    """A value that changes inside a loop or a branch. It ends up in a register."""

    def __init__(self, start: Value):
        self._kind, self._place = start.kind, on_stack(start.kind)
        self.value = start

    @property
    def value(self) -> Value:
        return emit(f"load {self._kind}, {self._place}", self._kind)

    @value.setter
    def value(self, new: Any) -> None:
        emit(f"store {constant(new, self._kind)}, {self._place}")


class Record:
    """A pointer to a structured NumPy array. A field is read as an attribute, and one that is an array as a pointer."""

    def __init__(self, pointer: Value, dtype: Any):
        self._bytes, self._dtype = Value(pointer_to(Type("i8")), pointer.name), dtype

    def __getitem__(self, position: Any) -> Record:
        return Record(self._bytes + constant(position) * self._dtype.itemsize, self._dtype)

    def __getattr__(self, name: str) -> Any:
        field, offset = self._dtype.fields[name]
        place = self._bytes + offset
        if field.base.names:
            return Record(place, field.base)
        place = Value(pointer_to(TYPES[field.base]), place.name)
        return place if field.shape else place[0]


def as_long_as(condition: Callable[[], Value]) -> Iterator[None]:
    body, end = itertools.islice(_function.names, 2)
    emit(f"br {condition()}, label %{body}, label %{end}, !prof !0\n{body}:")
    yield
    emit(f"br {condition()}, label %{body}, label %{end}, !prof !0\n{end}:")


def loop(*bounds: Any) -> Iterator[Value]:
    """Like `range`, with a positive step."""
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    counter = Variable(constant(start))
    for _ in as_long_as(lambda: counter.value < stop):
        yield counter.value
        counter.value += step


def either(condition: Value, *, usually: bool = False) -> Iterator[bool]:
    """True for the code that runs if the condition holds, and then False for the code that runs if not."""
    *branches, end = itertools.islice(_function.names, 3)
    emit(f"br {condition}, label %{branches[0]}, label %{branches[1]}" + ", !prof !0" * usually)
    for label, holds in zip(branches, (True, False), strict=True):
        emit(f"{label}:")
        yield holds
        emit(f"br label %{end}")
    emit(f"{end}:")


def when(condition: Value) -> Iterator[bool]:
    return filter(None, either(condition))


@cache
def llvm() -> Any:
    """Imported only now, since it takes memory that a small calculation need not spend."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


_DECLARATIONS = """
declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
!0 = !{!"branch_weights", i32 16, i32 1}
"""


class Program:
    """Functions, each with the types of its arguments, compiled for this processor. They return nothing."""

    def __init__(self, functions: Mapping[Any, Sequence[Type]]):
        binding, self._functions = llvm(), functions
        host = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
        machine = binding.Target.from_default_triple().create_target_machine(**host, opt=1, jit=True)
        module = binding.parse_assembly("\n".join([_DECLARATIONS, *itertools.starmap(_text_of, functions.items())]))
        module.verify()
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()  # which puts the variables in registers
        passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
        self._engine = binding.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, function: Any) -> int:
        return self._engine.get_function_address(function.__name__)

    def callable(self, function: Any) -> Callable[..., None]:
        """It takes integers and addresses, and lets other threads run."""
        compiled = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(self._functions[function]))(self.address(function))
        vars(compiled)["program"] = self  # which owns the code
        return compiled


def _text_of(function: Any, types: Sequence[Type]) -> str:
    _function.begin()
    arguments = [Value(kind, f"%a{number}") for number, kind in enumerate(types)]
    function(*arguments)
    heading = f"define void @{function.__name__}({', '.join(map(str, arguments))}) nounwind {{"
    return "\n".join([heading, *_function.entry, *_function.lines, "ret void", "}"])
