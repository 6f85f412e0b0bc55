def read_json(data: bytes) -> dict:
    raise NotImplementedError
