"""A flux in exact balance with the data, whose distance from −A∇w bounds the error of w."""
